"""The ranges that devices have in practice, given their own curves and whether they take a setpoint."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.default_outputs import default_outputs
from opfd.grid.injections import Injections
from opfd.grid.inverters import Behaviour, Points
from opfd.solver.problem import HIGH, LOW

_SAMPLES = np.linspace(0, 1, 1001)


def along(points: Points, x: Floats) -> Floats:
    """Return the values of a curve."""
    table = np.array(points)
    values: Floats = np.interp(x, table[:, 0], table[:, 1])
    return values


def by_behaviour(devices: Injections) -> list[tuple[Behaviour, Indices]]:
    """Return each behaviour with the rows that have it.

    A constant power factor becomes a curve if volt-watt can lower P, because Q must then follow.
    """
    alike: dict[int, tuple[Behaviour, list[int]]] = {}
    for row, own in devices.behaviours.items():
        if own.volt_watt and not (own.volt_var or own.watt_var) and (ratio := devices.q_per_p.item(row)) == ratio:
            own = own._replace(watt_var=((-1.0, -ratio), (1.0, ratio)))
        alike.setdefault(id(own), (own, []))[1].append(row)
    return [(own, np.array(rows)) for own, rows in alike.values()]


def as_installed(devices: Injections) -> Injections:
    """Return the devices with the ranges of their setpoints.

    One that is not controllable is fixed at its default output. A curve for Q leaves no Q to be set.
    """
    if not devices.behaviours:
        return devices
    p, q, tan_phi, q_per_p = (
        one.copy() for one in (devices.p_range, devices.q_range, devices.tan_phi, devices.q_per_p)
    )
    cuts = dict(devices.cuts)
    for own, rows in by_behaviour(devices):
        if own.volt_var or own.watt_var:
            q[rows], tan_phi[rows], q_per_p[rows] = 0.0, np.inf, np.nan
            cuts = {row: cuts[row] for row in cuts.keys() - rows.tolist()} if cuts else cuts
        if own.watt_var:
            p[rows] = p[rows].clip(*np.outer(within_rating(own.watt_var), devices.s_max[rows])[..., None])
        if own.is_stepped:
            p[rows, HIGH] = p[rows, HIGH].clip(p[rows, LOW], own.p_steps[-1] * devices.s_max[rows])
            free = rows[p[rows, LOW] < p[rows, HIGH]]  # its curves may take it below its lowest step
            p[free, LOW] = np.minimum(p[free, LOW], _least_left(own) * devices.s_max[free])
    devices = replace(devices, p_range=p, q_range=q, tan_phi=tan_phi, q_per_p=q_per_p, cuts=cuts)
    if deaf := [row for row, own in devices.behaviours.items() if not own.controllable]:
        outputs = default_outputs(devices)[deaf, None]
        p[deaf], q[deaf] = outputs.real, np.where(np.isnan(q_per_p[deaf, None]), outputs.imag, q[deaf])
    return devices


def _least_left(own: Behaviour) -> float:
    """Return the least share of its rating that a device's curves leave it at any voltage."""
    return min([1.0, *(p for _, p in own.volt_watt), *(math.sqrt(1 - q * q) for _, q in own.volt_var)])


def least_caps(devices: Injections) -> Floats:
    """Return the lowest cap on P that each device accepts, in kW. It is negative if the device can be made to draw."""
    low, high = as_installed(devices).p_range.T
    lowest: Floats = low.copy()
    for own, rows in by_behaviour(devices):
        if own.is_stepped:
            lowest[rows] = (own.p_steps[0] * devices.s_max[rows]).clip(low[rows], high[rows])
    return lowest


def as_reachable(devices: Injections) -> Injections:
    """Return the devices with the ranges of their outputs, which their curves may take away from the setpoints."""
    installed = as_installed(devices)
    for own, rows in by_behaviour(devices):
        if own.volt_var or own.watt_var:
            installed.q_range[rows] = -np.inf, np.inf
        if own.volt_var or own.volt_watt:
            fixed = rows[installed.p_range[rows, LOW] == installed.p_range[rows, HIGH]]
            installed.p_range[fixed] = np.sort(installed.p_range[fixed] * (0, 1))
    return installed


@lru_cache(maxsize=256)
def within_rating(watt_var: Points) -> tuple[float, float]:
    """Return the least and the most P, as shares of the rating, between which a curve of Q by P stays inside it."""

    def reach(sign: float) -> float:
        first, width = 0.0, 1.0
        for _ in range(4):  # each pass narrows the search by the number of samples
            p = first + width * _SAMPLES
            if not (is_outside := np.hypot(p, along(watt_var, sign * p)) > 1).any():
                return sign * float(p[-1])
            first, width = float(p[max(int(is_outside.argmax()) - 1, 0)]), width * _SAMPLES.item(1)
        return sign * first

    return reach(-1.0), reach(1.0)
