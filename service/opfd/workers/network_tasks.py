"""Tasks on stored networks, and a worker's cache of networks between measurement posts."""

import time
from collections import OrderedDict
from dataclasses import dataclass, field, replace
from datetime import datetime

from opfd import pipeline
from opfd.control.post import Controller, Request
from opfd.control.state import State
from opfd.control.stored_setpoints import latest_of
from opfd.formats.controls import control_warnings, tap_warnings
from opfd.formats.load import choose_format, convert
from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.export import with_options
from opfd.formats.snapshot.measurements import to_document, with_readings
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.formats.text.packing import unpack
from opfd.schemas.result import Notice
from opfd.workers.frames import Message
from opfd.workers.task_messages import options_of, solved

_KEPT_BYTES = 64 << 20  # of snapshot text; tables and warm starts take a few times as much
_OVERHEAD_BYTES = 16 << 10


@dataclass(slots=True)
class _Held:
    """A cached network. `state` is its state at `revision`, whether or not the database accepted that revision."""

    edition: str
    stored: SnapshotTables
    state: State | None = None
    revision: str | None = None
    controller: Controller = field(default_factory=Controller)


_held: OrderedDict[str, _Held] = OrderedDict()


def restore(snapshot: bytes, readings: bytes) -> SnapshotTables:
    """Return a stored network's tables with its latest readings applied."""
    stored = read_snapshot(snapshot, stored=True)
    return with_readings(stored, readings) if readings else stored


def check(task: Message, _monitor: pipeline.Monitor) -> Message:
    """Validate a network that is about to be stored.

    The task has the fields `network` and `options`, and the posted bytes as its blob. The answer's blobs are the
    validation and the snapshot to store. The latter is empty if the posted bytes can be stored as they are.
    """
    network_id, options = task.fields["network"], options_of(task)
    body = unpack(task.blobs[0])
    converted, warnings = b"", list[Notice]()
    found = choose_format(body, options)
    if found != "snapshot":
        document, warnings = convert(body, options)
        converted = pipeline.to_json(document)
    elif (options.v_min_pu, options.v_max_pu, options.taps) != (None, None, "file"):
        converted = pipeline.to_json(with_options(read_snapshot(body, options), options.taps))
    tables = read_snapshot(converted or body)
    if tables.network_id not in (None, network_id):
        message = f"The file calls the network {tables.network_id!r}; it is stored and reported as {network_id!r}."
        warnings.append(Notice(code="network_id_replaced", message=message))
    network = network_from_snapshot(replace(tables, network_id=network_id))
    network.warnings += warnings
    if found == "snapshot":
        network.warnings += tap_warnings(network, options) + control_warnings(network, options)
    validation = {"id": network_id} | pipeline.validate_network(network, options) | {"format": found}
    fields = {"timestamp": tables.timestamp, "counts": validation["counts"]}
    return Message("done", fields, [pipeline.to_json(validation), converted])


def export(task: Message, _monitor: pipeline.Monitor) -> Message:
    """Return a stored network as a snapshot.

    The task has the field `network`, and the stored snapshot and readings as its blobs.
    """
    named = {"network_id": task.fields["network"]}
    return Message("done", {}, [pipeline.to_json(named | to_document(restore(*task.blobs)) | named)])


def measure(task: Message, monitor: pipeline.Monitor) -> Message:
    """Apply a measurement post to a stored network, and solve it.

    The task has the fields `id`, `network`, `edition`, `revision`, `options` and `max_age_s`. Its blobs are the post,
    the stored readings and the stored snapshot. The last two may be empty, and the answer is `missing` if this worker
    needs them.

    Otherwise the answer's blobs are the result, the new readings, the latest setpoints and the latest schedule. Its
    field `outcome` is for the metrics and the list of networks. With `goal=state`, it has only the first two blobs and
    no `outcome`.
    """
    began, fields = time.perf_counter(), task.fields
    post, readings, snapshot = task.blobs
    held = _hold(fields["network"], fields["edition"], snapshot)
    if held is None:
        return Message("missing", {"snapshot": True})
    now = time.time()
    if held.state is None or held.revision != fields["revision"]:
        if fields["revision"] and not readings:
            return Message("missing", {"snapshot": False})
        held.state, held.revision = State.restore(held.stored, readings, now), fields["revision"]
    request = Request(fields["network"], fields["id"], options_of(task), fields["max_age_s"], now)
    result, held.state = held.controller.answer(held.state, post, request, monitor=monitor, began=began)
    held.revision = fields["id"]
    if request.options.goal == "state":
        return solved(result, held.state.dump())
    answer = solved(result, held.state.dump(), *latest_of(result))
    answer.fields["outcome"] = {
        "status": result["status"],
        "violations": len(result["violations"]),
        "warnings": len(result["warnings"]),
        "valid_until": datetime.fromisoformat(result["valid_until"]).timestamp(),
        "within_limits": result["within_limits"],
        "unserved_kw": result["unserved_kw"],
    }
    return answer


def _hold(network_id: str, edition: str, snapshot: bytes) -> _Held | None:
    """Return the cached network, reading it from `snapshot` if need be, or None if that is needed but empty.

    When the cache is full, the least recently used networks are dropped.
    """
    held = _held.get(network_id)
    if held is None or held.edition != edition:
        if not snapshot:
            return None
        stored = read_snapshot(snapshot, stored=True)
        _held.pop(network_id, None)
        size = sum(len(other.stored.text) + _OVERHEAD_BYTES for other in _held.values()) + len(stored.text)
        while _held and size > _KEPT_BYTES:
            size -= len(_held.popitem(last=False)[1].stored.text) + _OVERHEAD_BYTES
        held = _held[network_id] = _Held(edition, stored)
    _held.move_to_end(network_id)
    return held
