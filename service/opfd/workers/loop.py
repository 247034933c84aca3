"""One turn of the measurement loop: from a network's state and a post to the result and the next state."""

import math
from typing import Any, NamedTuple

import numpy as np

from opfd import pipeline
from opfd.formats.controls import tap_warnings
from opfd.formats.snapshot.columns import SnapshotTables, Table
from opfd.formats.snapshot.horizon.periods import current
from opfd.formats.snapshot.measurements import Applied, apply_measurements
from opfd.formats.snapshot.reader import with_band
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.grid.network import Network
from opfd.grid.stores import Horizon
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.options import VALID_FOR_S, Options
from opfd.schemas.result import Notice
from opfd.studies.measured.meters import When
from opfd.studies.measured.outputs import Setpoints
from opfd.studies.measured.study import Post, correct
from opfd.wording import name_some, quoted, written
from opfd.workers.loop_state import State
from opfd.workers.tap_rests import Rests

_SWITCHING = {"closed", "open_end", "in_service"}
_WIRING = {"switches", "lines", "transformers", "sources"}


class Request(NamedTuple):
    network_id: str
    job_id: str
    options: Options
    max_age_s: float
    now: float  # by the service's clock, in seconds since 1970


class Turn(NamedTuple):
    result: dict[str, Any]  # as schemas.networks.MeasurementResult
    state: State
    warm: pipeline.WarmStart


def take_turn(state: State, body: bytes, request: Request, warm: pipeline.WarmStart | None, **solving: Any) -> Turn:
    """`state` stays as it was. `solving` goes to `pipeline.solve_network`. Raises InputError."""
    applied = apply_measurements(with_band(state.tables, request.options), body, request.now)
    timeline, tables = state.timeline.after(applied, request.now), applied.tables
    network = network_from_snapshot(tables, request.options)
    network.network_id = request.network_id
    network.warnings += applied.warnings + timeline.warnings(tables, request.now, request.max_age_s)
    network.warnings += tap_warnings(network, request.options)
    network.warnings += _name_warnings(applied.network_id, request.network_id, tables.network_id)

    when = When(min(timeline.last, request.now), request.max_age_s, timeline.last == state.timeline.last)
    in_force = state.earlier if when.repeated else state.setpoints
    network.warnings += _tap_warnings(applied, in_force)
    positions = state.tables.transformers["tap_pos"], tables.transformers["tap_pos"]
    rests = state.rests.after(*positions, state.setpoints.taps, when.time)
    if len(rests.time):
        _rest_taps(network, rests, tables.transformers, when.time)
    post = Post(applied.metered, in_force, when, _has_switched(state.tables, tables))
    corrected = correct(network, state.meters, post, warm.topology if warm else None, warm.memory if warm else None)
    solved = pipeline.solve_network(
        corrected.network, request.options, job_id=request.job_id, warm=warm, steady=True, **solving
    )
    valid_until = when.time + (request.options.valid_for_s or VALID_FOR_S)
    result = solved.result | {"valid_until": written(valid_until)}
    corrected.restate(result)
    setpoints = _setpoints(result, tables.transformers, valid_until)
    return Turn(result, State(tables, timeline, corrected.meters, setpoints, in_force, rests), solved.warm)


def _name_warnings(posted: str | None, of_route: str, of_file: str | None) -> list[Notice]:
    if not posted or posted in (of_route, of_file):
        return []
    message = f"The post names the network {quoted(posted)}, and was applied to {quoted(of_route)}. Check its route."
    return [Notice(code="network_id_differs", message=message)]


def _tap_warnings(applied: Applied, last: Setpoints) -> list[Notice]:
    if not len(last.taps):
        return []
    table = applied.tables.transformers
    unheard = np.isfinite(last.taps) & (last.taps != table["tap_pos"]) & table.flag("in_service")
    unheard[applied.taps_read] = False
    if not unheard.any():
        return []
    message = (
        "The last answer moved these taps, and this post has no tap_pos for them, so they count as not moved: "
        f"{name_some([table.ids.names[row] for row in np.flatnonzero(unheard).tolist()])}. Post each tap's position."
    )
    return [Notice(code="tap_not_confirmed", message=message)]


def _rest_taps(network: Network | Feeder, rests: Rests, transformers: Table, time: float) -> None:
    network.tap_changers = rests.applied_to(network.tap_changers, transformers.ids.row_of, time)
    horizon: Horizon[Any] | None = network.horizon
    if horizon:
        for count, period in enumerate(horizon.later):
            _rest_taps(period, rests, transformers, time + horizon.first_s + count * horizon.step_s)


def _has_switched(before: SnapshotTables, after: SnapshotTables) -> bool:
    changing = after.measured.union(*(tables.forecast.series for tables in (before, after) if tables.forecast))
    columns = [(table, column) for table, column in changing if table in _WIRING and column in _SWITCHING]
    if columns:
        before, after = current(before), current(after)
    return not all(np.array_equal(before[table][column], after[table][column]) for table, column in columns)


def _setpoints(result: dict[str, Any], transformers: Table, valid_until: float) -> Setpoints:
    """Those of a solve that has stopped outside the limits are not meant to be written."""
    p, q = (np.array([row[name] for row in result["setpoints"]], np.float64) for name in ("p_kw", "q_kvar"))
    if not (result["within_limits"] or result["status"] == "infeasible"):
        valid_until = -math.inf
    told = Setpoints(p, q, valid_until)
    if taps := result.get("taps") if valid_until > -math.inf else None:
        told = told._replace(taps=np.full(len(transformers), np.nan))
        told.taps[transformers.ids.rows([tap["id"] for tap in taps])] = [tap["tap_pos"] for tap in taps]
    if envelopes := result.get("envelopes"):
        export_kw, import_kw = (np.array([row[way] for row in envelopes], float) for way in ("export_kw", "import_kw"))
        told = told._replace(p=np.full(len(p), np.nan), export_kw=export_kw, import_kw=import_kw)
    return told
