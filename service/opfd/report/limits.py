"""The limits that a state of the grid reaches or breaks."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.grid.case import Case
from opfd.grid.installed import as_reachable
from opfd.grid.quantities import VOLTAGE, Name
from opfd.grid.state import State
from opfd.report import kernels
from opfd.solver.limits import OUTWARDS
from opfd.solver.problem import HIGH, LOW

VOLTAGE_NEAR = 1e-5  # a voltage limit counts as reached within this many pu, and any other within kernels.NEAR
OF_QUANTITIES = (  # by kind: the names of the lower and the upper limit, and their unit
    ("v_min", "v_max", "pu"),
    ("", "ampacity", "A"),
    ("", "apparent_power", "kVA"),
    ("angle_min", "angle_max", "degree"),
    ("", "unbalance", "%"),
)
OF_INJECTIONS = (  # by kind, as the kernels number them
    ("p_min", "kW"),
    ("p_max", "kW"),
    ("q_min", "kvar"),
    ("q_max", "kvar"),
    ("s_max", "kVA"),
    ("pf_min", "none"),
    ("capability_curve", "kVA"),
)

Reached = tuple[int, int, float, float, float, float]
"""A limit of a device or source: its kind, row, value, bound, size and excess, as in kernels.REACHED."""


class Limit(NamedTuple):
    """A limit as a result names it."""

    name: Name
    limit: str
    bound: float
    unit: str
    correction: float = 0.0
    period: int | None = None

    @property
    def key(self) -> tuple[str, str, str, int | None]:
        """The key that is the same for all phases and both ends of one element's limit."""
        return self.name.table, self.name.id, self.limit, self.period


def grid_excesses(case: Case, state: State) -> tuple[Floats, Floats]:
    """Return each quantity's corrected value, and how far that is beyond each bound, as a share of its scale."""
    quantities = case.quantities
    values = state.values
    if quantities.correction:  # a held voltage is checked as the model has it
        values = np.where(quantities.bounds[:, LOW] < quantities.bounds[:, HIGH], quantities.corrected(values), values)
    return values, OUTWARDS * (values[:, None] - quantities.bounds) / quantities.scale[:, None]


def is_reached(case: Case, excess: Floats) -> Flags:
    """Mark the bounds of the quantities that are reached or broken."""
    reached: Flags = excess > -np.where(case.quantities.kind == VOLTAGE, VOLTAGE_NEAR, kernels.NEAR)[:, None]
    return reached


def grid_limit(case: Case, row: int, side: int) -> Limit:
    """Return the lower or the upper bound of a quantity as a `Limit`."""
    quantities = case.quantities
    names, (low, high) = OF_QUANTITIES[quantities.kind[row]], quantities.bounds[row].tolist()
    bound, correction = high if side else low, 0.0
    if quantities.correction and low < high:
        factor, added = (column.item(row) for column in quantities.correction)
        correction = (added + bound * (factor - 1)) / factor  # the real bound minus the model's bound
    return Limit(quantities.name(row), names[side], bound, names[-1], correction)


def injection_limits(case: Case, state: State, table: str, reach: float = 1.0) -> list[Reached]:
    """List the limits that the `devices` or the `sources` reach or break. With an infinite `reach`, list all."""
    count, base_kva = len(case.grid.devices.ids), case.base_kva
    rows = as_reachable(getattr(case.grid, table))
    own, base_kva = (
        (slice(count), base_kva) if table == "devices" else (slice(count, None), base_kva * case.problem.source_scale)
    )
    live, p, q = case.units.live[own], state.p[own], state.q[own]
    found = kernels.injection_limits(live, p, q, rows.p_range, rows.q_range, rows.s_max, rows.tan_phi, base_kva, reach)
    reached: list[Reached] = found.tolist()
    for row in {*rows.cuts, *(rows.q_per_p == rows.q_per_p).nonzero()[0].tolist()}:
        beyond = abs(q[row] - rows.q_per_p[row] * p[row])
        if row in rows.cuts:
            a, b, c = rows.cuts[row].T
            beyond = np.fmax(beyond, ((a * p[row] + b * q[row] - c) / np.hypot(a, b)).max())
        size = max(float(np.hypot(p[row], q[row])), base_kva)
        if live[row] and beyond > -kernels.NEAR * size:
            reached.append((kernels.CURVE, row, float(beyond), 0.0, size, float(beyond) / size))
    return reached
