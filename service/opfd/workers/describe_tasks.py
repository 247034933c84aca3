"""Tasks that describe a grid for drawing."""

from opfd import pipeline
from opfd.formats.snapshot.names import SnapshotNames
from opfd.formats.snapshot.switching import switchables_of
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.grid.network_models import describe
from opfd.workers.frames import Message
from opfd.workers.network_tasks import restore
from opfd.workers.task_messages import options_of


def of_file(task: Message, _monitor: pipeline.Monitor) -> Message:
    """Describe a posted grid. The task has the field `options`, and the posted bytes as its blob."""
    return Message("done", {}, [pipeline.to_json(pipeline.describe_file(task.blobs[0], options_of(task)))])


def of_network(task: Message, _monitor: pipeline.Monitor) -> Message:
    """Describe a stored network.

    The task has the fields `network` and `revision`, and the stored snapshot and readings as its blobs.
    """
    named = {"network_id": task.fields["network"], "result_id": task.fields["revision"]}
    tables = restore(*task.blobs)
    grid = network_from_snapshot(tables)
    grid.names = SnapshotNames(tables)
    grid.switchables = switchables_of(tables, "optimised")  # the latest post may have had that option
    return Message("done", {}, [pipeline.to_json(describe(grid) | named)])
