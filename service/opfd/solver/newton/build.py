"""The parts of building a model that both network models share: the table of rows, the units and the links."""

from typing import Any

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.jit.compiled import inlined
from opfd.solver.newton.blocks import VECTOR, Records
from opfd.solver.newton.curve_setup import add_curves, join_curves
from opfd.solver.newton.model import CONTROL, LINK, MERIT_MEMORY, NOWHERE, ORIGIN, SIDE, UNIT, WELFARE, Model, Rows
from opfd.solver.newton.ordering import Pattern, block_at
from opfd.solver.newton.presolve import TYPICAL_PRICE, add_units, make_elastic, rows_of, typical_price
from opfd.solver.problem import AnyProblem

Built = tuple[Any, Records, Floats]  # the model, pinned, and the two of its fields that every run reads in Python

ROW_COLUMNS = len(Rows._fields)  # the table of rows has a column for each field of Rows


@inlined
def new_rows(problem: AnyProblem, of_network: int) -> tuple[Floats, Rows, Records]:
    """Allocate `of_network` rows and those of the units. Return the table, its views as Rows, and the rows' origins."""
    most = of_network + 5 * len(problem.unit_node) + len(problem.cuts)
    # Each column takes an odd number of cache lines, so that the columns do not evict each other from the cache.
    cache_lines = (most // 8 + 1) | 1
    table = np.empty((ROW_COLUMNS, 8 * cache_lines))
    return table, rows_of(table, most), np.empty(most, ORIGIN)


@inlined
def _add_links(problem: AnyProblem, pattern: Pattern, nodes: Records, links: Records) -> Indices:
    """Fill the links' records, and set the sizes of the ledgers' nodes.

    Returns each unit's last link, or an empty array if there are no links.
    """
    last = np.empty(len(problem.unit_node) if len(links) else 0, np.int64)
    for u in range(len(last)):
        last[u] = NOWHERE
    for i in range(len(links)):
        link = links[i]
        link.unit, link.node = problem.link_unit[i], pattern.position[problem.link_node[i]]
        link.block = pattern.branch_block[len(problem.ends) + i]
        link.by_p, link.by_q, link.across = (
            problem.link_factor[i, 0],
            problem.link_factor[i, 1],
            problem.link_factor[i, 2],
        )
        link.earlier, last[link.unit] = last[link.unit], i
        if link.earlier != NOWHERE:
            one, other = link.node, links[link.earlier].node
            link.shared_block = block_at(pattern.start, pattern.column, min(one, other), max(one, other))
    first_ledger = len(nodes) - len(problem.ledger_size)
    for i in range(first_ledger, len(nodes)):
        nodes[pattern.position[i]].size = problem.ledger_size[i - first_ledger]
    return last


@inlined
def with_units(
    problem: AnyProblem,
    pattern: Pattern,
    goal: int,
    nodes: Records,
    network: Any,
    state: Records,
    blocks: Records,
    table: Floats,
    origins: Records,
    network_rows: int,
) -> Model:
    """Complete a model whose network is ready: add the units, their rows and the links, and scale the costs."""
    least_violation, n, k = goal != WELFARE, len(nodes), len(problem.unit_node)
    units, sides, control = np.zeros(k, UNIT), np.empty(4 * k + len(problem.cuts), SIDE), np.zeros(1, CONTROL)
    following = add_curves(problem, pattern, units)
    count = add_units(problem, least_violation, units, sides, rows_of(table, len(origins)), origins, network_rows)
    rows = rows_of(table, count)
    if least_violation:
        make_elastic(rows, origins, problem.elasticity)
    for u in range(k):
        units[u].node = pattern.position[problem.unit_node[u]]
        # A ledger is linear and needs no shift, which would only slow the transfer of energy between periods.
        units[u].per_shift = 1 / units[u].size if problem.unit_node[u] < n - len(problem.ledger_size) else 0.0
    links = np.empty(len(problem.link_unit), LINK)
    join_curves(following, units, sides, _add_links(problem, pattern, nodes, links))
    control[0].goal, control[0].bend = goal, 1.0
    control[0].cost_unit = 1.0 if least_violation else typical_price(problem, units) / TYPICAL_PRICE
    control[0].cost_scale = 0.0 if least_violation else 1 / control[0].cost_unit
    return Model(
        control,
        problem,
        pattern,
        nodes,
        network,
        units,
        sides,
        links,
        following,
        rows,
        origins,
        state,
        np.empty(n, VECTOR),
        np.empty(n, VECTOR),
        blocks,
        np.empty(2 * n + count),
        np.empty(MERIT_MEMORY),
    )
