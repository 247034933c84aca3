"""The tasks that a worker can run. To add one, write a function and enter it in TASKS."""

from collections.abc import Callable

from opfd import pipeline
from opfd.workers import describe_tasks, network_tasks
from opfd.workers.frames import Message
from opfd.workers.task_messages import options_of, solved


def solve(task: Message, monitor: pipeline.Monitor) -> Message:
    """Solve a posted grid. The task has the fields `id` and `options`, and the posted bytes as its blob."""
    return solved(pipeline.solve(task.blobs[0], options_of(task), job_id=task.fields["id"], monitor=monitor).result)


def validate(task: Message, _monitor: pipeline.Monitor) -> Message:
    """Validate a posted grid. The task has the field `options`, and the posted bytes as its blob."""
    validation = pipeline.validate(task.blobs[0], options_of(task))
    return Message("done", {"network_id": validation["network_id"]}, [pipeline.to_json(validation)])


TASKS: dict[str, Callable[[Message, pipeline.Monitor], Message]] = {
    "solve": solve,
    "validate": validate,
    "check_network": network_tasks.check,
    "export_network": network_tasks.export,
    "describe": describe_tasks.of_file,
    "describe_network": describe_tasks.of_network,
    "split": network_tasks.split,
    "measure": network_tasks.measure,
}
