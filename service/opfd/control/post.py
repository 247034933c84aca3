"""Answers one measurement post: takes a network's state and the post, and gives the result and the next state."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from opfd import pipeline
from opfd.arrays import Floats
from opfd.control.available_power import ratchet_warnings
from opfd.control.csv_posts import as_json
from opfd.control.state import State
from opfd.control.step_memory import ToldSteps, bank_steps, switch_states
from opfd.formats.controls import option_warnings
from opfd.formats.snapshot.columns import SnapshotTables, Table
from opfd.formats.snapshot.horizon.periods import current
from opfd.formats.snapshot.measurements import Applied, apply_measurements
from opfd.formats.snapshot.reader import with_band
from opfd.formats.snapshot.switching import STATE_FIELDS
from opfd.formats.snapshot.to_network import GridBuilder
from opfd.grid.injections import Injections
from opfd.grid.sites import EXPORT, IMPORT, NO_SITE
from opfd.report.check import Checked
from opfd.report.result import worst_status
from opfd.report.schedule import extremes
from opfd.schemas.options import VALID_FOR_S, Options
from opfd.schemas.result import Notice
from opfd.solver.problem import Status
from opfd.studies.corrections.meters import When
from opfd.studies.corrections.outputs import Setpoints, site_warnings
from opfd.studies.corrections.study import Post, Revision
from opfd.wording import name_some, quoted, written

_SWITCHING = {"closed", "open_end", "in_service"}
_WIRING = {"switches", "lines", "transformers", "sources"}


class Request(NamedTuple):
    """The ids, options and time of one measurement post."""

    network_id: str
    job_id: str
    options: Options
    max_age_s: float
    now: float  # by the service's clock, in seconds since 1970


class Controller:
    """Answers the posts of one stored network.

    It keeps the last grid, case and solution, so that a post can be applied to them as a change. They only save time:
    any controller gives the same answer for the same state, to the solver's tolerance.
    """

    def __init__(self) -> None:
        self._grids = GridBuilder()
        self.warm: pipeline.WarmStart | None = None
        self.extremes: dict[str, Any] = {}  # the voltage range and highest loading of the last answer's first period

    def answer(self, state: State, body: bytes, request: Request, **solving: Any) -> tuple[dict[str, Any], State]:
        """Return the result and the next state. `solving` is passed to `pipeline.solve_case`. Raises InputError."""
        with as_json(body, state, request.now) as (post, warnings):
            return self._answer(state, post, warnings, request, **solving)

    def _answer(
        self, state: State, body: bytes, warnings: list[Notice], request: Request, **solving: Any
    ) -> tuple[dict[str, Any], State]:
        options, warm = request.options, self.warm
        applied = apply_measurements(with_band(state.tables, options), body, request.now)
        timeline, tables = state.timeline.after(applied, request.now), applied.tables
        when = When(min(timeline.last, request.now), request.max_age_s, timeline.last == state.timeline.last)
        in_force = state.in_force(timeline.last)
        positions = state.tables.transformers["tap_pos"], tables.transformers["tap_pos"]
        holds = state.holds.after(*positions, state.setpoints.taps, when.time)
        steps = state.steps.after_post(state.tables, tables, when.time)

        grid = self._grids.build(tables, options)
        grid.network_id = request.network_id
        grid.warnings += warnings + applied.warnings + timeline.warnings(tables, request.now, request.max_age_s)
        grid.warnings += option_warnings(grid, options)
        grid.warnings += _name_warnings(applied.network_id, request.network_id, tables.network_id)
        grid.warnings += _unconfirmed(applied, tables.transformers, "tap_pos", in_force.taps, positions[1])
        grid.warnings += ratchet_warnings(state.tables, applied, in_force)
        grid.warnings += site_warnings(tables.sites.ids.names, applied.readings, in_force, when.time)
        # A post that repeats a timestamp was measured before the last answer.
        if timeline.last != state.told_at and len(steps.told.banks):
            grid.warnings += _unconfirmed(applied, tables.shunts, "step", steps.told.banks, bank_steps(tables.shunts))
        if timeline.last != state.told_at and len(steps.told.switches):
            grid.warnings += _unconfirmed_switching(applied, steps.told.switches)
        grid.switchables = steps.on_switchables(grid.switchables, tables, when.time)
        if grid.tap_changers:
            grid.tap_changers = holds.applied_to(grid.tap_changers, tables.transformers.ids.row_of, when.time)
        if grid.banks:
            grid.banks = steps.bank_holds.applied_to(grid.banks, tables.shunts.ids.row_of, when.time)

        revision = _revision(state.tables, tables, in_force) if len(state.known.history.row) else None
        post = Post(applied.readings, grid.devices, in_force, when, _has_switched(state.tables, tables), revision)

        def solve(devices: Injections) -> pipeline.Solved:
            case = pipeline.prepare(grid if devices is grid.devices else replace(grid, devices=devices), options, warm)
            return pipeline.solve_case(
                case, options, job_id=request.job_id, warm=warm, steady=True, loop=(post, state.known), **solving
            )

        free = held = grid.devices
        if options.goal == "setpoints":
            held = steps.without_steps_up(free := steps.on_last_steps(free), when.time)
        solved, is_state = solve(held), options.goal == "state"
        if held is not free and worst_status(solved.checked) is Status.INFEASIBLE:  # a limit may need a step up
            solved = solve(free)
        self.warm, valid_until = solved.warm, when.time + (0.0 if is_state else options.valid_for_s or VALID_FOR_S)
        result = solved.result | {"valid_until": written(valid_until)}
        self.extremes = extremes(solved.checked[0].outcome.cases[0], solved.checked[0].states[0])
        if is_state:
            return result, replace(
                state, tables=tables, timeline=timeline, known=solved.known, holds=holds, steps=steps
            )
        told = _told(solved.checked, tables.transformers, valid_until)
        steps = steps.after_answer(ToldSteps.of(solved.checked[0].outcome.cases[0].grid, tables), when.time)
        return result, State(tables, timeline, solved.known, told, in_force, holds, timeline.last, steps)


def _name_warnings(posted: str | None, of_route: str, of_file: str | None) -> list[Notice]:
    """Warn if the post names a network that is neither the one in the URL nor the one in the stored file."""
    if not posted or posted in (of_route, of_file):
        return []
    message = f"The post names the network {quoted(posted)}, but was applied to {quoted(of_route)}. Check the URL."
    return [Notice(code="network_id_differs", message=message)]


def _unconfirmed(applied: Applied, table: Table, field: str, told: Floats, posted: Floats) -> list[Notice]:
    """Warn of the taps or banks that the last answer moved, and whose `field` this post does not confirm."""
    if not len(told):
        return []
    unheard = np.isfinite(told) & (told != posted) & table.flag("in_service")
    unheard[applied.read.get((table.name, field), [])] = False
    if not unheard.any():
        return []
    noun, what = ("tap", "position") if field == "tap_pos" else ("bank", "step")
    message = (
        f"The last answer moved these {noun}s, and this post has no {field} for them, so they count as not moved: "
        f"{name_some([table.ids.names[row] for row in np.flatnonzero(unheard).tolist()])}. Post each {noun}'s {what}."
    )
    return [Notice(code="tap_not_confirmed", message=message)]


def _unconfirmed_switching(applied: Applied, told: Floats) -> list[Notice]:
    """Warn of the lines and switches that the last answer operated, and whose state this post does not give."""
    tables, names = applied.tables, list[str]()
    is_pending = np.isfinite(told) & (told != switch_states(tables))
    for (name, field), unheard in zip(STATE_FIELDS.items(), np.split(is_pending, [len(tables.lines)]), strict=True):
        unheard[applied.read.get((name, field), [])] = False
        names += [tables[name].ids.names[row] for row in np.flatnonzero(unheard).tolist()]
    message = (
        "The last answer opened or closed these lines and switches, and this post has no open_end or closed for them, "
        f"so they count as not operated: {name_some(names)}. Post the state of each."
    )
    return [Notice(code="switching_not_confirmed", message=message)] if names else []


def _has_switched(before: SnapshotTables, after: SnapshotTables) -> bool:
    """Tell whether a post, or the start of a new period, has changed what is connected."""
    changing = after.measured.union(*(tables.forecast.series for tables in (before, after) if tables.forecast))
    columns = [(table, column) for table, column in changing if table in _WIRING and column in _SWITCHING]
    if columns:
        before, after = current(before), current(after)
    return not all(np.array_equal(before[table][column], after[table][column]) for table, column in columns)


def _revision(before: SnapshotTables, after: SnapshotTables, told: Setpoints) -> Revision:
    """Return what a post, or the start of a new period, has changed in the loads, the sources and the taps."""
    before, after = current(before), current(after)
    columns = ("loads", "p_kw"), ("loads", "q_kvar"), ("sources", "vm_pu"), ("transformers", "tap_pos")
    p, q, vm_pu, steps = (np.nan_to_num(after[table][column] - before[table][column]) for table, column in columns)
    if len(told.taps):
        steps[after.transformers["tap_pos"] == told.taps] = 0
    return Revision(p + 1j * q, vm_pu, bool(steps.any()))


def _told(checked: list[Checked], transformers: Table, valid_until: float) -> Setpoints:
    """Return the setpoints, tap positions and envelopes that an answer gives.

    If the solver stopped outside the limits without finding the grid infeasible, they count as expired from the start.
    """
    outcome, state = checked[0].outcome, checked[0].states[0]
    grid, count = outcome.cases[0].grid, len(outcome.cases[0].grid.devices.ids)
    is_kept = checked[0].is_verified and not any(one.violations for one in checked)
    is_valid = worst_status(checked) is Status.INFEASIBLE or is_kept
    told = Setpoints(state.p[:count], state.q[:count], valid_until if is_valid else -math.inf)
    if grid.taps and is_valid:
        told = told._replace(taps=np.full(len(transformers), np.nan))
        told.taps[transformers.ids.rows([tap.id for tap in grid.taps])] = [tap.position for tap in grid.taps]
    if envelopes := outcome.envelopes:
        kw = np.array((envelopes.export_kw, envelopes.import_kw))
        if grid.sites and envelopes.sites:  # only the net power of a site's devices is limited
            kw[:, grid.sites.of_device != NO_SITE] = np.inf
            told = told._replace(site_kw=envelopes.sites.kw.ravel())
        told = told._replace(p=np.full(count, np.nan), export_kw=kw[EXPORT], import_kw=kw[IMPORT])
    return told
