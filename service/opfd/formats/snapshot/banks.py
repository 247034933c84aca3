"""The steps of a snapshot's shunts: their checks, the power that they give, and the banks that the solve sets."""

from collections.abc import Iterator

import numpy as np

from opfd.arrays import Complexes, Flags, Floats
from opfd.formats.snapshot.columns import Rule, SnapshotTables, Table
from opfd.grid.banks import LEAST_SHARE, Bank


def rules_of_steps(table: Table) -> Iterator[Rule]:
    """Yield the rules that a shunt has a whole number of steps, and is at one of them."""
    steps, step = table["steps"], table["step"]
    yield Rule(table, steps % 1 > 0, ("steps",), lambda i: f"steps is {steps[i]:.12g}. Give a whole number.")
    yield Rule(
        table,
        (step % 1 > 0) | (step > steps),
        ("step", "steps"),
        lambda i: f"step is {step[i]:.12g}. Give a whole number from 0 to steps, which is {steps[i]:g}.",
    )


def _step(table: Table) -> Floats:
    return np.fmin(table["step"], table["steps"])


def shunt_powers(table: Table) -> Complexes:
    """Return the power that each shunt consumes at 1 pu, at its posted step."""
    share = np.maximum(_step(table) / table["steps"], LEAST_SHARE * table["step_controllable"])
    return np.asarray((table["p_kw"] + 1j * table["q_kvar"]) * share, np.complex128)


def to_set(periods: list[SnapshotTables]) -> Flags | None:
    """Return which shunts the solve sets, or None if none is controllable.

    One step holds for all periods, so they are the controllable ones that are in service in any period.
    """
    table = periods[0].shunts
    if not np.count_nonzero(table["step_controllable"]):
        return None
    chosen: Flags = table.flag("step_controllable") & np.any([one.shunts["in_service"] for one in periods], axis=0)
    return chosen


def banks_of(tables: SnapshotTables, chosen: Flags) -> list[Bank]:
    """Return the chosen shunts as banks."""
    table, wiring, step, banks = tables.shunts, tables.wiring, _step(tables.shunts), []
    admittances = ((table["p_kw"] - 1j * table["q_kvar"]) * table["in_service"]).tolist()
    for row in np.flatnonzero(chosen).tolist():
        at, admittance = int(table.bus_rows["bus"][row]), admittances[row]
        if wiring:
            _, ports, kv = wiring.shunts[row]
            at, admittance = len(wiring.lines) + len(wiring.switches) + row, admittance / (1e3 * kv * kv * len(ports))
        steps, cost = int(table["steps"][row]), float(table["step_cost"][row])
        banks.append(Bank(table.ids.names[row], int(step[row]), steps, cost, at, admittance))
    return banks
