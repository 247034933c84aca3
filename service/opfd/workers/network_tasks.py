"""Tasks on stored networks, and what a worker keeps of a network from one measurement post to the next."""

import time
from collections import OrderedDict
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from opfd import pipeline
from opfd.formats.load import choose_format, convert
from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.measurements import Applied, apply_measurements, dump_readings, to_document, with_readings
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.formats.snapshot.values import read_timestamp
from opfd.formats.text.packing import unpack
from opfd.schemas.networks import LatestSetpoints
from opfd.schemas.problem import Fault, InputError
from opfd.schemas.result import Notice
from opfd.workers.frames import Message
from opfd.workers.outcomes import options_of, solved

_KEPT_BYTES = 64 << 20  # of snapshot text; tables and warm starts take a few times as much
_OVERHEAD_BYTES = 16 << 10
_CLOCK_TOLERANCE = timedelta(seconds=5)


@dataclass(slots=True)
class _Held:
    """`tables` is the network at `revision`, whether or not the store went on to accept that revision."""

    edition: str
    stored: SnapshotTables
    tables: SnapshotTables
    revision: str | None = None
    warm: pipeline.WarmStart | None = None


_held: OrderedDict[str, _Held] = OrderedDict()


def restore(snapshot: bytes, readings: bytes) -> SnapshotTables:
    """A stored network as it is now."""
    return _at(read_snapshot(snapshot), readings)


def check(task: Message, _monitor: pipeline.Monitor) -> Message:
    """`network`, `options`; the posted bytes. Answers the validation, and a snapshot if another format was posted."""
    network_id, options = task.fields["network"], options_of(task)
    body = unpack(task.blobs[0])
    converted, warnings = b"", list[Notice]()
    found = choose_format(body, options)
    if found != "snapshot":
        document, warnings = convert(body, options)
        converted = pipeline.to_json(document)
    tables = read_snapshot(converted or body)
    if tables.network_id not in (None, network_id):
        message = f"The file calls the network {tables.network_id!r}; it is stored and reported as {network_id!r}."
        warnings.append(Notice(code="network_id_replaced", message=message))
    network = network_from_snapshot(replace(tables, network_id=network_id))
    network.warnings += warnings
    validation = {"id": network_id} | pipeline.validate_network(network, options) | {"format": found}
    fields = {"timestamp": tables.timestamp, "counts": validation["counts"]}
    return Message("done", fields, [pipeline.to_json(validation), converted])


def export(task: Message, _monitor: pipeline.Monitor) -> Message:
    """`network`; its snapshot and its readings."""
    named = {"network_id": task.fields["network"]}
    return Message("done", {}, [pipeline.to_json(named | to_document(restore(*task.blobs)) | named)])


def measure(task: Message, monitor: pipeline.Monitor) -> Message:
    """`id`, `network`, `edition`, `revision`, `options`, `valid_for_s`; the post, then the stored readings and
    snapshot, which may be empty. Answers the result, the new readings and the latest setpoints, or `missing`."""
    began, fields = time.perf_counter(), task.fields
    post, readings, snapshot = task.blobs
    held = _hold(fields["network"], fields["edition"], snapshot)
    if held is None:
        return Message("missing", {"snapshot": True})
    if held.revision != fields["revision"]:
        if fields["revision"] and not readings:
            return Message("missing", {"snapshot": False})
        held.tables, held.revision = _at(held.stored, readings), fields["revision"]
    applied, now = apply_measurements(held.tables, post), datetime.now(UTC)
    _refuse_if_older(applied, held.tables.timestamp)
    network = network_from_snapshot(applied.tables)
    network.warnings += applied.warnings + _clock_warnings(applied, now)
    answer = pipeline.solve_network(
        network, options_of(task), job_id=fields["id"], warm=held.warm, monitor=monitor, began=began
    )
    held.tables, held.revision, held.warm = applied.tables, fields["id"], answer.warm
    valid_until = min(applied.timestamp, now) + timedelta(seconds=fields["valid_for_s"])
    result = answer.result | {"valid_until": valid_until.isoformat().replace("+00:00", "Z")}
    latest = {name: result[name] for name in LatestSetpoints.model_fields}
    return solved(result, dump_readings(applied.tables), pipeline.to_json(latest))


def _at(stored: SnapshotTables, readings: bytes) -> SnapshotTables:
    return with_readings(stored, readings) if readings else stored


def _hold(network_id: str, edition: str, snapshot: bytes) -> _Held | None:
    held = _held.get(network_id)
    if held is None or held.edition != edition:
        if not snapshot:
            return None
        stored = replace(read_snapshot(snapshot), network_id=network_id)
        _held.pop(network_id, None)
        size = sum(len(other.stored.text) + _OVERHEAD_BYTES for other in _held.values()) + len(stored.text)
        while _held and size > _KEPT_BYTES:
            size -= len(_held.popitem(last=False)[1].stored.text) + _OVERHEAD_BYTES
        held = _held[network_id] = _Held(edition, stored, stored)
    _held.move_to_end(network_id)
    return held


def _refuse_if_older(applied: Applied, last: str | None) -> None:
    """An equal timestamp passes. Readings are absolute values, so a post that is repeated changes nothing more."""
    if last and applied.timestamp < read_timestamp(last):
        detail = f"The measurements of {applied.tables.timestamp} are older than the network's last, of {last}."
        advice = "Nothing was applied. If that last timestamp was a mistake, store the network again."
        raise InputError(409, detail, [Fault(pointer="/timestamp", message=f"{detail} {advice}")])


def _clock_warnings(applied: Applied, now: datetime) -> list[Notice]:
    if applied.timestamp <= now + _CLOCK_TOLERANCE:
        return []
    ahead = (applied.timestamp - now).total_seconds()
    message = (
        f"The timestamp is {ahead:,.0f} s ahead of the service's clock, so valid_until counts from the arrival. "
        "Check both clocks and the time zone: earlier timestamps are refused from now on."
    )
    return [Notice(code="timestamp_in_future", message=message)]
