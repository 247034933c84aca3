"""Checks that each device is on its curves and on one of its steps, by the curves as they were given."""

from collections.abc import Iterator

import numpy as np

from opfd.arrays import Floats
from opfd.grid.case import Case
from opfd.grid.curves import following
from opfd.grid.installed import along, as_installed, by_behaviour
from opfd.grid.state import State
from opfd.solver.problem import HIGH, LOW

CURVE_SLACK = 2e-3  # of the rating: room for rounded corners, of which a few may coincide
STEP_SLACK = 1e-9


def range_on_curves(case: Case, state: State) -> Floats:
    """Return the least and the most kW that each device's curves allow it in this state."""
    devices, ends = case.grid.devices, np.ones((2, len(case.grid.devices.ids)))
    if len(case.problem.curves.unit):
        voltage, q = case.sensed_voltages(state.values), state.q[: len(devices.ids)] / devices.s_max
        for own, rows in following(devices, case.units.live, case.grid.is_operated):
            if own.volt_var:
                ends[:, rows] = np.sqrt(1 - q[rows] ** 2)
            if own.volt_watt:
                ends[HIGH, rows] = np.minimum(ends[HIGH, rows], along(own.volt_watt, voltage[rows]))
    ends[LOW] *= -1
    return ends * devices.s_max


def departures(case: Case, state: State, has_setpoints: bool) -> Iterator[tuple[int, str, float]]:
    """Yield the row, the kind of limit and the distance in kVA for each device that does not behave as it must.

    Without `has_setpoints`, as in a present state or an envelope, a device need not be on a step.
    """
    devices, count = case.grid.devices, len(case.grid.devices.ids)
    if not devices.behaviours:
        return
    live, (low, high) = case.units.live[:count], as_installed(devices).p_range.T / devices.s_max
    p, q, slack = state.p[:count] / devices.s_max, state.q[:count] / devices.s_max, np.full(count, STEP_SLACK)
    (least, most), off = range_on_curves(case, state) / devices.s_max, np.zeros(count)
    voltage = case.sensed_voltages(state.values)
    for own, rows in following(devices, live, case.grid.is_operated):
        slack[rows] = CURVE_SLACK
        if own.volt_var:
            off[rows] = abs(q[rows] - along(own.volt_var, voltage[rows]))
        if own.watt_var:
            off[rows] = abs(q[rows] - along(own.watt_var, p[rows]))
        if own.volt_watt:
            off[rows] = np.maximum(off[rows], p[rows] - most[rows])

    def missed(cap: Floats) -> Floats:
        """Return how far each P is from what the device gives under this cap."""
        distance: Floats = abs(p - cap.clip(least, most))
        return distance

    if has_setpoints:
        off = np.where(low == high, np.maximum(off, missed(high)), off)
    yield from _beyond(case, "curve", off * live, slack)
    if has_setpoints:
        step, is_offered = np.full(count, np.nan) if devices.step is None else devices.step, np.ones(count, np.bool_)
        off = np.zeros(count)
        for own, rows in by_behaviour(devices):
            if own.is_stepped:
                is_offered[rows], off[rows] = np.isin(step[rows], own.p_steps), missed(np.fmin(step, high))[rows]
        yield from _beyond(case, "step", np.where(is_offered, off, 1.0) * live, slack)


def _beyond(case: Case, limit: str, share: Floats, slack: Floats) -> Iterator[tuple[int, str, float]]:
    for row in (share > slack).nonzero()[0].tolist():
        yield row, limit, share.item(row) * case.grid.devices.s_max.item(row)
