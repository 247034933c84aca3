"""Tasks on stored networks."""

import time
from dataclasses import replace
from datetime import datetime
from functools import cache
from itertools import accumulate

from opfd import pipeline
from opfd.control.post import Request
from opfd.control.state import State
from opfd.control.stored_setpoints import latest_of
from opfd.formats.batches import split_batch
from opfd.formats.controls import option_warnings
from opfd.formats.load import choose_format, convert
from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.export import with_options
from opfd.formats.snapshot.measurements import to_document, with_readings
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.formats.text.line_breaks import suspecting_lost_line_breaks
from opfd.formats.text.packing import unpack
from opfd.schemas.options import ReadOptions
from opfd.schemas.result import Notice
from opfd.workers.frames import Message
from opfd.workers.kept_models import KeptModels
from opfd.workers.task_clock import task_clock
from opfd.workers.task_messages import options_of, solved

kept = KeptModels()


def restore(snapshot: bytes, readings: bytes) -> SnapshotTables:
    """Return a stored network's tables with its latest readings applied."""
    stored = read_snapshot(snapshot, stored=True)
    return with_readings(stored, readings) if readings else stored


def check(task: Message, _monitor: pipeline.Monitor) -> Message:
    """Validate a network that is about to be stored.

    The task has the fields `network` and `options`, and the posted bytes as its blob. The answer's blobs are the
    validation and the snapshot to store. The latter is empty if the posted bytes can be stored as they are.
    """
    network_id, options = task.fields["network"], ReadOptions.model_validate_json(task.fields["options"])
    body = unpack(task.blobs[0])
    converted, warnings = b"", list[Notice]()
    found = choose_format(body, options)
    if found != "snapshot":
        document, warnings = convert(body, options)
        converted = pipeline.to_json(document)
    with suspecting_lost_line_breaks(converted or body):
        stored_options = options.v_min_pu, options.v_max_pu, options.taps, options.switches
        if found == "snapshot" and stored_options != (None, None, "file", "file"):
            converted = pipeline.to_json(with_options(read_snapshot(body, options), options))
        tables = read_snapshot(converted or body)
    if tables.network_id not in (None, network_id):
        message = f"The file calls the network {tables.network_id!r}; it is stored and reported as {network_id!r}."
        warnings.append(Notice(code="network_id_replaced", message=message))
    network = network_from_snapshot(replace(tables, network_id=network_id))
    network.warnings += warnings + option_warnings(network, options if found == "snapshot" else ReadOptions())
    if options.taps == "scheduled":
        message = "A stored network keeps only which taps are optimised. Give taps=scheduled with each post."
        network.warnings.append(Notice(code="ignored_option", message=message))
    validation = {"id": network_id} | pipeline.validate_network(network, options) | {"format": found}
    fields = {"timestamp": tables.timestamp, "counts": validation["counts"]}
    return Message("done", fields, [pipeline.to_json(validation), converted])


def export(task: Message, _monitor: pipeline.Monitor) -> Message:
    """Return a stored network as a snapshot.

    The task has the field `network`, and the stored snapshot and readings as its blobs.
    """
    named = {"network_id": task.fields["network"]}
    return Message("done", {}, [pipeline.to_json(named | to_document(restore(*task.blobs)) | named)])


def split(task: Message, _monitor: pipeline.Monitor) -> Message:
    """Cut a batch, which is the task's blob, into its posts.

    The answer's blob has the posts one after another. Its fields say where each of them `ends`, and what `networks`
    they name.
    """
    posts = split_batch(task.blobs[0])
    fields = {"networks": [post.network_id for post in posts], "ends": [*accumulate(len(post.text) for post in posts)]}
    return Message("done", fields, [b"".join(post.text for post in posts)])


def measure(task: Message, monitor: pipeline.Monitor) -> Message:
    """Apply a measurement post to a stored network, and solve it.

    The task has the fields `id`, `network`, `edition`, `revision`, `options` and `max_age_s`. Its blobs are the post,
    the stored readings and the stored snapshot. The last two may be empty, and the answer is `missing` if this worker
    needs them.

    Otherwise the answer's blobs are the result, the new readings, the latest setpoints and the latest schedule. With
    `goal=state`, it has only the first two. Its field `outcome` is for the metrics and the list of networks, and
    `figures` has what the network's history keeps besides.
    """
    began, fields = time.perf_counter(), task.fields
    post, readings, snapshot = task.blobs
    model = kept.find(fields["network"], fields["edition"])
    if model is None and not snapshot:
        return Message("missing", {"snapshot": True})
    model = model or kept.add(fields["network"], fields["edition"], read_snapshot(snapshot, stored=True))
    if model.stored.wiring:
        _load_unbalanced_kernels()
    now = time.time()
    if model.state is None or model.revision != fields["revision"]:
        if fields["revision"] and not readings:
            return Message("missing", {"snapshot": False})
        model.state, model.revision = State.restore(model.stored, readings, now), fields["revision"]
    request = Request(fields["network"], fields["id"], options_of(task), fields["max_age_s"], now)
    try:
        result, model.state = model.controller.answer(model.state, post, request, monitor=monitor, began=began)
    finally:
        kept.weigh(model)
    model.revision = fields["id"]
    answer = solved(result, model.state.dump(), *(() if request.options.goal == "state" else latest_of(result)))
    answer.fields["outcome"] = {
        "status": result["status"],
        "violations": len(result["violations"]),
        "warnings": len(result["warnings"]),
        "valid_until": datetime.fromisoformat(result["valid_until"]).timestamp(),
        "within_limits": result["within_limits"],
        "unserved_kw": result["unserved_kw"],
    }
    answer.fields["figures"] = model.controller.extremes | {
        "measured_at": min(model.state.timeline.last, now),
        "curtailed_kw": sum(setpoint["curtailed_kw"] for setpoint in result["setpoints"]),
    }
    return answer


@cache
def _load_unbalanced_kernels() -> None:
    """Load the kernels once, in such a way that the post that first needs them does not count as slow."""
    pipeline.warm_up_unbalanced()
    task_clock.restart()
