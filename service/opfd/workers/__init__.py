"""Where solves run: a pool of worker processes, fed by the API or by Celery.

Only `process`, `tasks` and `network_tasks` run inside a worker process, and only they import the pipeline.
"""
