"""What a worker can be asked to do. A new kind of task is a function and an entry in TASKS."""

from collections.abc import Callable

from opfd import pipeline
from opfd.workers import describe_tasks, network_tasks
from opfd.workers.frames import Message
from opfd.workers.task_messages import options_of, solved


def solve(task: Message, monitor: pipeline.Monitor) -> Message:
    """`id`, `options`; the posted bytes."""
    return solved(pipeline.solve(task.blobs[0], options_of(task), job_id=task.fields["id"], monitor=monitor).result)


def validate(task: Message, _monitor: pipeline.Monitor) -> Message:
    """`options`; the posted bytes."""
    validation = pipeline.validate(task.blobs[0], options_of(task))
    return Message("done", {"network_id": validation["network_id"]}, [pipeline.to_json(validation)])


TASKS: dict[str, Callable[[Message, pipeline.Monitor], Message]] = {
    "solve": solve,
    "validate": validate,
    "check_network": network_tasks.check,
    "export_network": network_tasks.export,
    "describe": describe_tasks.of_file,
    "describe_network": describe_tasks.of_network,
    "measure": network_tasks.measure,
}
