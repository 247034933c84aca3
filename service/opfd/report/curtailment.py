"""The table that names the limit which curtails each device, or which narrows each envelope."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from opfd.arrays import Indices
from opfd.grid.case import Case
from opfd.grid.quantities import NONE, TABLES
from opfd.grid.sites import DIRECTIONS, EXPORT, IMPORT
from opfd.grid.state import State
from opfd.report import kernels
from opfd.report.check import Checked
from opfd.report.limits import OF_INJECTIONS, OF_QUANTITIES, grid_excesses, is_reached
from opfd.report.tables import Table, curtailed_kw
from opfd.solver.driver import recall
from opfd.solver.limits import CUT, limit_entries, locate_limit
from opfd.solver.problem import P_MIN, Solution
from opfd.studies.curtailment import curtailing_limits
from opfd.studies.outcome import SITE_MAXIMUM, Envelopes, Outcome

LEAST_CURTAILED = 1e-3  # of a device's available power; less than this is the solver's tolerance
# Only the limits with the highest prices are considered, if there are more than this, or more pairs of limit and unit.
MOST_LIMITS, MOST_SLOPES = 1000, 4_000_000

Cause = tuple[str, str, str]
"""A limit's table, its element's id and its kind, as in `binding`."""
Curtailed = tuple[str, int, int, Cause]
"""The table and the row of a device or a site, the direction in which it is curtailed, and the cause."""


def curtailment_table(checked: list[Checked]) -> Table:
    """Return a row for each device or site, direction and cause. With a horizon, the row lists its periods."""
    grid, periods = checked[0].outcome.cases[0].grid, defaultdict[Curtailed, list[int]](list)
    each = [
        (one, *own) for one in checked for own in zip(one.outcome.cases, one.states, one.outcome.solutions, strict=True)
    ]
    for period, (one, case, state, optimum) in enumerate(each):
        if one.is_optimum:
            envelopes = one.outcome.envelopes
            for found in (
                _of_envelopes(case, envelopes) if envelopes else _of_setpoints(one.outcome, case, state, optimum)
            ):
                periods[found].append(period)
    ids = {"devices": grid.devices.ids, "sites": grid.sites.ids if grid.sites else []}
    rows: Table = []
    for (table, row, direction, (of, name, limit)), own in sorted(periods.items()):
        cause = {"table": of, "id": name, "limit": limit}
        rows.append({"table": table, "id": ids[table][row], "direction": DIRECTIONS[direction], "cause": cause})
        if grid.horizon:
            rows[-1]["in_periods"] = own
    return rows


def _of_setpoints(outcome: Outcome, case: Case, state: State, optimum: Solution) -> Iterator[Curtailed]:
    devices, problem = case.grid.devices, case.problem
    p = state.p[: len(devices.ids)]
    unused = curtailed_kw(devices, p)
    if not (is_curtailed := unused > LEAST_CURTAILED * (unused + abs(p))).any():
        return
    is_priced, entries = optimum.limit_price > outcome.answer.accuracy.least_price, limit_entries(problem)
    is_priced[entries.unit[~problem.is_source]] = False
    is_priced[entries.cut[~problem.is_source.repeat(np.diff(problem.cut_start))]] = False
    priced, most = is_priced.nonzero()[0], min(MOST_LIMITS, MOST_SLOPES // len(problem.unit_node))
    named = _causes(case, state, priced[np.argsort(-optimum.limit_price[priced])[:most]]) if len(priced) else {}
    if not named or (pattern := recall(problem, outcome.answer.memory)[0]) is None:
        return
    causes = sorted({*named.values()})
    number = {cause: at for at, cause in enumerate(causes)}
    numbers, limits = np.array(sorted((number[cause], entry) for entry, cause in named.items())).T
    wanted = np.where(np.array(devices.kinds) == "load", -unused, unused) * is_curtailed
    found, directions = (
        curtailing_limits(case, optimum, pattern, wanted, limits, numbers),
        np.where(wanted > 0, EXPORT, IMPORT),
    )
    for row, (at, direction) in enumerate(zip(found.tolist(), directions.tolist(), strict=True)):
        if at != NONE:
            yield "devices", row, direction, causes[at]


def _of_envelopes(case: Case, envelopes: Envelopes) -> Iterator[Curtailed]:
    sites, tables = case.grid.sites, {"devices": envelopes.limited_by}
    if envelopes.sites:
        tables["sites"] = envelopes.sites.limited_by
    limits = np.unique(np.hstack([*tables.values()]))
    limits = limits[limits >= 0]
    named = _causes(envelopes.case, envelopes.case.state(envelopes.priced), limits) if len(limits) else {}
    for table, limited_by in tables.items():
        for direction, row in np.argwhere(limited_by != NONE).tolist():
            if (entry := limited_by.item(direction, row)) in named:
                yield table, row, direction, named[entry]
            elif sites and entry == SITE_MAXIMUM:
                yield table, row, direction, ("sites", sites.ids[sites.of_device[row]], f"{DIRECTIONS[direction]}_max")


def _causes(case: Case, state: State, limits: Indices) -> dict[int, Cause]:
    """Name these limits of the problem. Of the quantities that share one, the first that reaches it gives the name."""
    quantities, named = case.quantities, dict[int, Cause]()
    is_wanted = np.zeros(max(quantities.entries.max(), limits.max(initial=0)) + 2, np.bool_)
    is_wanted[limits] = True
    rows, sides = is_wanted[quantities.entries].nonzero()
    excess = grid_excesses(case, state)[1]
    if quantities.margin is not None:
        excess += quantities.margin / quantities.scale[:, None]
    order = np.where(is_reached(case, excess), 0.0, -excess)[rows, sides].argsort(kind="stable")
    rows, sides = rows[order], sides[order]
    elements = quantities.element[rows]
    columns = quantities.entries[rows, sides], quantities.table[elements], elements, quantities.kind[rows], sides
    for entry, table, element, kind, side in np.transpose(columns).tolist():
        named.setdefault(entry, (TABLES[table], quantities.ids[element], OF_QUANTITIES[kind][side]))
    of_units = case.problem.band.size + case.problem.flow_limit.size + case.problem.angle_limit.size
    return named | {entry: _of_source(case, entry) for entry in limits[limits >= of_units].tolist()}


def _of_source(case: Case, entry: int) -> Cause:
    """Name a limit of a source, or of the unit that takes up the power of a site's devices."""
    kind, unit, column = locate_limit(case.problem, entry)
    if kind == CUT:
        unit = int(case.problem.cut_start.searchsorted(unit, "right")) - 1
        column = kernels.PF_MIN if case.units.tan_phi[unit] < np.inf else kernels.CURVE
    table, name, _ = case.unit_name(unit)
    if table == "sites":
        return table, name, "export_max" if column == P_MIN else "import_max"
    return table, name, OF_INJECTIONS[column][0]
