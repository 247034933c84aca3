"""The pool of worker processes that run the solves, fed by the API or by Celery.

Only `process` and the task modules run inside a worker process, and only they import the pipeline.
"""
