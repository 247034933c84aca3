"""Keeps the sites' guarantees in setpoints and schedules, as far as the grid's limits allow.

A guarantee lets a site's generation, or its flexible loads, be curtailed only until its net power has come down to the
guaranteed one. Storage does not count, because its power is a choice and not a curtailment.

1. Solve without the guarantees. Fair setpoints mostly keep them anyway.
2. If they do not, give each device of a site a *floor*, and come as near to all floors as the limits allow.
3. Maximise the welfare, with each device at or above what it has reached.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.grid.case import Case
from opfd.grid.injections import GENERATING, Injections
from opfd.grid.installed import as_installed, by_behaviour
from opfd.grid.model import Change
from opfd.grid.sites import EXPORT, IMPORT, NO_SITE, SIGNS
from opfd.grid.state import State
from opfd.report.behaviour import range_on_curves
from opfd.report.check import Checked
from opfd.schemas.result import Notice
from opfd.solver.answer import Origin
from opfd.solver.problem import HIGH, LOW, Status
from opfd.studies.outcome import Start
from opfd.wording import name_some

KEPT_WITHIN = 1e-4  # a guarantee counts as kept within this share of the ratings of the devices that it protects
# In step 3 a floor is lowered by the first share, or by the second if it was not reached, so that there is an interior.
INTERIOR, INTERIOR_IF_SHORT = 1e-5, 1e-3
SHORTFALL_COST = 1e3  # of a kW in step 2, which is large against the cost of moving a tap
SAME_VIOLATION = 1.01  # a violation that has grown by no more than this factor counts as no worse

_SOLVED = (Status.OPTIMAL, Status.INFEASIBLE)


class _Floors(NamedTuple):
    """What the guarantees ask of one period's devices."""

    kw: Floats  # (2, devices) the least that each is to inject and to draw
    short_kw: Floats  # by site, how far the setpoints curtail it below its guarantee; 0 if they keep it


def with_guarantees(case: Case, start: Start, solve: Callable[[Case, Start], Checked]) -> Checked:
    """Solve a case by the steps in the module's docstring, and warn of the guarantees that are not kept."""
    best = solve(case, start)
    if case.grid.sites is None or _status(best) not in _SOLVED:
        return best
    floors = _floors_at(best)
    if not any(one.short_kw.any() for one in floors):
        return best
    periods, runs = case.grid.periods, list(best.outcome.answer.runs)
    aims = [_aiming_at(one.devices, one.sources, own.kw) for one, own in zip(periods, floors, strict=True)]
    nearest = last = solve(case.changed_by_period(aims), Start(best.outcome.answer.memory._replace(solution=None)))
    runs += nearest.outcome.answer.runs
    if _status(nearest) in _SOLVED:
        each = zip(periods, floors, nearest.states, strict=True)
        changes = [_with_floors(one.devices, own.kw, state, case.base_kva) for one, own, state in each]
        last = solve(case.changed_by_period(changes), best.outcome.start)
        runs += last.outcome.answer.runs
    is_finished = last is not nearest and _is_no_worse(last, best)
    if is_finished:
        shown = [own.showing(p_range=one.devices.p_range) for own, one in zip(last.outcome.cases, periods, strict=True)]
        best = last._replace(outcome=last.outcome._replace(cases=shown))
    outcome, answer = best.outcome, best.outcome.answer._replace(runs=runs)
    is_certain = is_finished and (_status(best) is Status.INFEASIBLE or nearest.outcome.answer.origin is Origin.SOLVED)
    warnings = [*outcome.warnings, *_warnings(case.grid.sites.ids, _floors_at(best), is_certain)]
    return best._replace(outcome=outcome._replace(answer=answer, warnings=warnings))


def _status(checked: Checked) -> Status:
    return checked.outcome.answer.status


def _floors_at(checked: Checked) -> list[_Floors]:
    return list(map(_floors, checked.outcome.cases, checked.states))


def _floors(case: Case, state: State) -> _Floors:
    """Work out how far each site may be curtailed, and divide that among its devices much as the state does."""
    sites = case.grid.sites
    assert sites is not None
    devices, p = as_installed(case.grid.devices), state.p[: len(case.grid.devices.ids)]
    is_live = case.units.live[: len(p)] & (sites.of_device != NO_SITE)
    is_protected = _wants_power(devices) & is_live
    least, most = range_on_curves(case, state)
    wanted = is_protected * (SIGNS * devices.p_range.T[::-1].clip(least, most)).clip(min=0)
    given = np.minimum((SIGNS * p).clip(min=0), wanted)
    is_fixed = is_live & ~is_protected.any(axis=0) & (devices.p_range[:, LOW] == devices.p_range[:, HIGH])
    uncurtailed = case.site_exports_kw(wanted[EXPORT] - wanted[IMPORT] + p * is_fixed)
    allowed = (SIGNS * uncurtailed - sites.guaranteed_kw).clip(min=0)
    cut, left, rated = map(sites.sum_of_devices, (wanted - given, given, is_protected * devices.s_max))
    restored = sites.at_devices(np.where(cut > allowed, 1 - allowed / cut, 0.0))
    kept = sites.at_devices(np.where(left > 0, 1 - (allowed - cut) / left, 0.0).clip(0, 1))
    short = np.where(cut - allowed > KEPT_WITHIN * rated, cut - allowed, 0.0).sum(axis=0)
    return _Floors(_up_to_steps(devices, kept * given + restored * (wanted - given)), short)


def _wants_power(devices: Injections) -> Flags:
    """Mark by direction the generators and the flexible loads whose utility makes curtailment a loss to them."""
    kinds, gain = np.array(devices.kinds), np.where(devices.fair_weight > 0, np.inf, -devices.p_cost[:, 1])
    wants: Flags = np.array((np.isin(kinds, GENERATING) & (gain > 0), (kinds == "load") & (gain < 0)))
    if devices.storage:
        wants[:, devices.storage.row] = False
    return wants


def _up_to_steps(devices: Injections, floors: Floats) -> Floats:
    """Raise the floor of each stepped device to its next step, in place."""
    for own, rows in by_behaviour(devices):
        if own.is_stepped:
            share = floors[EXPORT, rows] / devices.s_max[rows] - KEPT_WITHIN
            step = np.take(own.p_steps, np.searchsorted(own.p_steps, share), mode="clip")
            floors[EXPORT, rows] = np.minimum(step * devices.s_max[rows], devices.p_range[rows, HIGH]) * (share > 0)
    return floors


def _aiming_at(devices: Injections, sources: Injections, floors: Floats) -> Change:
    """Return the change to the problem of step 2.

    A shortfall s from a floor f costs s + s² / f, so that the sites behind one limit fall short by similar shares.
    """
    p_range, cost, signed = devices.p_range.copy(), 0 * devices.p_cost, floors[EXPORT] - floors[IMPORT]
    rows = (signed != 0).nonzero()[0]
    p_range[rows, np.where(signed[rows] > 0, HIGH, LOW)] = signed[rows].clip(*p_range[rows].T)
    cost[rows, 1], cost[rows, 2] = -3 * np.sign(signed[rows]), 1 / abs(signed[rows])
    aiming = replace(
        devices, p_range=p_range, p_cost=SHORTFALL_COST * cost, q_cost=0 * devices.q_cost, fair_weight=0 * signed
    )
    return Change(devices=aiming, sources=replace(sources, p_cost=0 * sources.p_cost))


def _with_floors(devices: Injections, floors: Floats, nearest: State, base_kva: float) -> Change:
    """Return the change that keeps each device at or above as much of its floor as it has in the state `nearest`."""
    reached = np.minimum((SIGNS * nearest.p[: len(devices.ids)]).clip(min=0), floors)
    is_reached = reached > floors - KEPT_WITHIN * devices.s_max.clip(min=base_kva)  # as exactly as a solve can tell
    kept = np.where(is_reached, (1 - INTERIOR) * reached, reached - INTERIOR_IF_SHORT * floors)
    is_free = np.diff(as_installed(devices).p_range)[:, 0] > 0
    bounds = np.where((kept > KEPT_WITHIN * devices.s_max) & is_free, kept, -np.inf) * SIGNS
    return Change(devices=replace(devices, p_range=devices.p_range.clip(*bounds[..., None])))


def _is_no_worse(checked: Checked, than: Checked) -> bool:
    """Tell whether a solve has finished, and breaks no limit more than the other one does."""
    before = {one.of.key: one.rank for one in than.violations}
    is_finished = _status(checked) in (Status.OPTIMAL, _status(than))
    return is_finished and all(one.rank <= SAME_VIOLATION * before.get(one.of.key, 0.0) for one in checked.violations)


def _warnings(ids: list[str], floors: list[_Floors], is_certain: bool) -> list[Notice]:
    """Return a warning that names the sites which are curtailed below their guarantee, worst first."""
    short = np.max([one.short_kw for one in floors], axis=0)
    if not (count := np.count_nonzero(short)):
        return []
    cause = "The grid's limits leave no other way." if is_certain else "The search for a way to keep them failed."
    named = name_some([ids[row] for row in np.argsort(-short, kind="stable")[:count].tolist()])
    message = f"These sites are curtailed below their guarantees, by up to {short.max():.3g} kW: {named}. {cause}"
    return [Notice(code="guarantee_not_kept", message=message)]
