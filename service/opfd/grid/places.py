"""Finds the quantities of a case that its readings measure."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Indices
from opfd.grid.case import Case
from opfd.grid.quantities import BUSES, CURRENT, NONE, TRANSFORMERS, VOLTAGE, is_neutral
from opfd.grid.readings import CURRENT_A, VOLTAGE_KV, WHOLE, Readings
from opfd.solver.estimation.probes import LARGEST, ONE, Probes, read_probes
from opfd.solver.network_models import phasors as node_phasors
from opfd.solver.network_models import tangents
from opfd.solver.problem import Solution
from opfd.solver.sparse_rows import spans

_SHIFT_DIGITS = 9  # rounding errors must not make a stuck meter seem to move


class Places(NamedTuple):
    """The quantities that readings of buses and branches measure. A total has one for each conductor."""

    reading: Indices  # in rising order
    quantity: Indices


def places_of(case: Case, readings: Readings) -> Places:
    """Find the energised quantities that each reading of a bus or a branch measures."""
    quantities, table, measures = case.quantities, readings.table, readings.measures
    number, of_table = quantities.conductors[:, 0], quantities.table[quantities.element]
    is_voltage = (quantities.kind == VOLTAGE) & (of_table == BUSES)
    rows = ((is_voltage | (quantities.kind == CURRENT)) & (quantities.island != NONE)).nonzero()[0]
    keys = 2 * quantities.element[rows] + quantities.end[rows]
    rows, keys = rows[order := keys.argsort(kind="stable")], keys[order]

    own = (table <= TRANSFORMERS).nonzero()[0]
    wanted = 2 * (quantities.table.searchsorted(table[own]) + readings.row[own]) + readings.end[own]
    at, found = spans(keys.searchsorted(wanted), keys.searchsorted(wanted, "right"))
    reading, quantity = own[at], rows[found]
    is_of_neutral = (measures[reading] == CURRENT_A) & is_neutral(number[quantity])
    kept = np.where(readings.phase[reading] == WHOLE, ~is_of_neutral, number[quantity] == readings.phase[reading] + 1)
    # In an unearthed system, only stray admittance decides the voltage to earth.
    kept &= (
        (measures[reading] != VOLTAGE_KV)
        | (quantities.conductors[quantity, 1] <= 0)
        | (quantities.conductors[quantity, 1] > 3)
    )
    return Places(reading[kept], quantity[kept])


def in_per_unit(case: Case, flow: Solution, readings: Readings) -> Readings:
    """Replace each reading in kV by the one in pu that is as far from this power flow.

    The two need not be in proportion, because a value in kV is to earth, and one in pu may be to a neutral.
    """
    if not (in_kv := readings.measures == VOLTAGE_KV).any():
        return readings
    at, own = places_of(case, readings.where(in_kv))
    at, phasors, x = in_kv.nonzero()[0][at], case.phasors(case.problem), node_phasors(case.problem, flow)
    probes = Probes(
        0 * own + LARGEST, np.arange(len(own) + 1), phasors.terminal[own], 0 * own + ONE, phasors.to_unit[own]
    )
    kv = read_probes(probes, phasors.forms, x, tangents(case.problem, flow, x))[0]
    shift = (case.quantities.evaluate(flow)[own] - kv / phasors.nominal[own]).round(_SHIFT_DIGITS)
    value = np.where(in_kv, np.nan, readings.value)
    value[at] = readings.value[at] / phasors.nominal[own] + np.nan_to_num(shift)
    return readings.as_if_in_per_unit()._replace(value=value)
