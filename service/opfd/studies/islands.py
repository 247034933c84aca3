"""Separate grids, which are solved as one system until that fails, and then in two halves."""

from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Flags, Indices
from opfd.solver.answer import Answer, Origin
from opfd.solver.graph import components
from opfd.solver.problem import (
    FROM,
    AnyProblem,
    Feeds,
    Forms,
    Loads,
    Problem,
    Solution,
    Status,
    UnbalancedProblem,
    count_nodes,
    joined_nodes,
)
from opfd.solver.subproblem import Place, Worst

_WORST_FIRST = (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.STALLED, Status.INFEASIBLE, Status.OPTIMAL)


class Part(NamedTuple):
    """Some islands as a problem of their own, and which rows of the whole they are."""

    problem: AnyProblem
    nodes: Flags
    ports: Flags
    branches: Flags
    units: Flags
    limits: Flags

    @property
    def rows(self) -> tuple[Flags, ...]:
        """Of each field of a solution."""
        return self.nodes, self.nodes, self.units, self.nodes, self.limits

    def of(self, whole: Solution) -> Solution:
        return Solution(*(values[at] for values, at in zip(whole, self.rows, strict=True)))


def halves(problem: AnyProblem) -> list[Part]:
    """Empty for a single island."""
    island = components(count_nodes(problem), joined_nodes(problem))
    first = island <= (island.max() - 1) // 2
    return [part_of(problem, first), part_of(problem, ~first)] if first.any() else []


def part_of(whole: AnyProblem, nodes: Flags) -> Part:
    units, cut_counts = nodes[whole.unit_node], np.diff(whole.cut_start)
    cuts, node, pairs = units.repeat(cut_counts), _numbers(nodes), nodes[whole.ends[:, FROM]]
    links = nodes[whole.link_node]
    fields: dict[str, Any] = _taken(whole, units, "is_source p_range q_range s_max p_cost q_cost fair") | {
        "ends": node[whole.ends[pairs]],
        "admittance": whole.admittance[pairs],
        "unit_node": node[whole.unit_node[units]],
        "cut_start": np.concatenate(([0], cut_counts[units].cumsum())),
        "cuts": whole.cuts[cuts],
        "link_unit": _numbers(units)[whole.link_unit[links]],
        "link_node": node[whole.link_node[links]],
        "link_factor": whole.link_factor[links],
        "ledger_size": whole.ledger_size[nodes[len(nodes) - len(whole.ledger_size) :]],
    }
    if isinstance(whole, Problem):
        ports, branches, of_grid = nodes, pairs, [nodes.repeat(2), pairs.repeat(2), pairs.repeat(2)]
        fields |= _of_balanced(whole, nodes, branches, units)
    else:
        ports, branches = (nodes[one.node[one.start[:-1]]] for one in (whole.ports, whole.currents))
        of_grid = [ports.repeat(2), branches]
        fields |= _of_unbalanced(whole, nodes, ports, branches)
    limits = np.concatenate((*of_grid, units.repeat(5), cuts))
    return Part(whole._replace(**fields), nodes, ports, branches, units, limits)


def _taken(whole: Any, rows: Flags, names: str) -> dict[str, Any]:
    return {name: getattr(whole, name)[rows] for name in names.split()}


def _of_balanced(whole: Problem, nodes: Flags, branches: Flags, units: Flags) -> dict[str, Any]:
    return {
        **_taken(whole, nodes, "band reference_angle load shunt"),
        **_taken(whole, branches, "ratio flow_limit angle_limit"),
        "regulates": whole.regulates[units],
    }


def _of_unbalanced(whole: UnbalancedProblem, nodes: Flags, ports: Flags, currents: Flags) -> dict[str, Any]:
    node, port, loads, feeds = _numbers(nodes), _numbers(ports), ports[whole.loads.port], ports[whole.feeds.port]

    def some(forms: Forms, rows: Flags) -> Forms:
        start, entries = np.concatenate(([0], np.diff(forms.start)[rows].cumsum())), nodes[forms.node]
        return Forms(start, node[forms.node[entries]], forms.by[entries])

    divided = whole.currents.node[len(whole.currents.node) - len(whole.divisors) :]
    return {
        **_taken(whole, nodes, "no_load is_held own weight distance"),
        "ports": some(whole.ports, ports),
        "band": whole.band[ports],
        "loads": Loads(port[whole.loads.port[loads]], **_taken(whole.loads, loads, "power scale model piece")),
        "feeds": Feeds(port[whole.feeds.port[feeds]], node[whole.feeds.node[feeds]], whole.feeds.share[feeds]),
        "currents": some(whole.currents, currents),
        "divisors": whole.divisors[nodes[divided]],
        "flow_limit": whole.flow_limit[currents],
    }


def _numbers(kept: Flags) -> Indices:
    numbers: Indices = kept.cumsum() - 1
    return numbers


def joined(parts: list[Part], answers: list[Answer]) -> Answer:
    """The worse half decides the status. `history`, `runs` and `memory` are left to the caller."""
    rows = [part.rows for part in parts]
    solution = Solution(
        *(np.empty((len(at), *like.shape[1:])) for at, like in zip(rows[0], answers[0].solution, strict=True))
    )
    for where, answer in zip(rows, answers, strict=True):
        for whole, at, values in zip(solution, where, answer.solution, strict=True):
            whole[at] = values

    def worst(name: str) -> Worst:
        each = [_in_whole(getattr(answer.accuracy, name), part) for part, answer in zip(parts, answers, strict=True)]
        return max(each, key=lambda one: one.value)

    worse = min(
        answers, key=lambda one: (_WORST_FIRST.index(one.status), one.doubt is None, one.origin is Origin.RELAXED)
    )
    accuracy = worse.accuracy._replace(
        stationarity=worst("stationarity"),
        complementarity=worst("complementarity"),
        voltage_consistency=worst("voltage_consistency"),
        least_price=max(answer.accuracy.least_price for answer in answers),
        prices_resolved=all(answer.accuracy.prices_resolved for answer in answers),
    )
    return worse._replace(solution=solution, accuracy=accuracy)


def _in_whole(worst: Worst, part: Part) -> Worst:
    rows = {Place.NODE: part.nodes, Place.PORT: part.ports, Place.BRANCH: part.branches, Place.UNIT: part.units}
    if worst.place not in rows or not rows[worst.place].any():
        return Worst(worst.value)
    return worst._replace(row=int(rows[worst.place].nonzero()[0][worst.row]))
