"""Splits a problem into its islands, and joins their answers.

All islands are solved as one system. If that fails, each half of them is solved separately.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from opfd.arrays import Flags, Indices
from opfd.solver import curve_tables
from opfd.solver.answer import Answer, Origin
from opfd.solver.graph import components
from opfd.solver.limits import count_limits, limit_entries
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

# The status of the whole is the first of these that any part has.
WORST_FIRST = (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.STALLED, Status.INFEASIBLE, Status.OPTIMAL)

Result = TypeVar("Result")


class Part(NamedTuple):
    """Some islands as a problem of their own, and the rows that they have in the whole problem."""

    problem: AnyProblem
    nodes: Indices
    ports: Indices
    branches: Indices
    units: Indices
    limits: Indices

    @classmethod
    def whole(cls, problem: AnyProblem) -> "Part":
        """Return the part that consists of all islands."""
        counts = count_nodes(problem), len(problem.band), len(problem.flow_limit), len(problem.unit_node)
        return cls(problem, *(np.arange(count) for count in (*counts, count_limits(problem))))

    @property
    def rows(self) -> tuple[Indices, ...]:
        """The part's rows in each field of the whole problem's solution."""
        return self.nodes, self.units, self.nodes, self.limits

    def of(self, whole: Solution) -> Solution:
        """Return this part's share of the whole problem's solution."""
        return Solution(*(values[at] for values, at in zip(whole, self.rows, strict=True)))


def island_of_nodes(problem: AnyProblem) -> Indices:
    """Return the number of each node's island."""
    return components(count_nodes(problem), joined_nodes(problem))


def is_single_island(problem: AnyProblem) -> bool:
    return not island_of_nodes(problem).any()


def search_islands(
    part: Part, attempt: Callable[[Part], Result | None], has_failed: bool = False
) -> Iterator[tuple[Part, Result | None]]:
    """Attempt the part as a whole, and wherever that returns None, each half of its islands in the same way.

    Yields parts that together make up the whole, each with its result. Only a single island can have None.
    """
    result = None if has_failed else attempt(part)
    if result is not None or is_single_island(part.problem):
        yield part, result
        return
    island = island_of_nodes(part.problem)
    first = island <= (island.max() - 1) // 2
    for problem, *rows in (part_of(part.problem, first), part_of(part.problem, ~first)):
        half = Part(problem, *(outer[inner] for outer, inner in zip(part[1:], rows, strict=True)))
        yield from search_islands(half, attempt)


def part_of(whole: AnyProblem, nodes: Flags) -> Part:
    """Return the islands that have these nodes as a problem of their own."""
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
        "curves": curve_tables.of_units(whole.curves, units, node),
        "ledger_size": whole.ledger_size[nodes[len(nodes) - len(whole.ledger_size) :]],
    }
    if isinstance(whole, Problem):
        ports, branches = nodes, pairs
        fields |= _of_balanced(whole, nodes, branches, units)
    else:
        ports, branches = (nodes[one.node[one.start[:-1]]] for one in (whole.ports, whole.currents))
        fields |= _of_unbalanced(whole, nodes, ports, branches)
    kept = zip(limit_entries(whole), (ports, branches, branches[: len(whole.angle_limit)], units, cuts), strict=True)
    limits = np.concatenate([entries[rows] for entries, rows in kept], axis=None)
    return Part._make((whole._replace(**fields), *map(np.flatnonzero, (nodes, ports, branches, units)), limits))


def _taken(whole: Any, rows: Flags, names: str) -> dict[str, Any]:
    """Return these rows of each of the named fields."""
    return {name: getattr(whole, name)[rows] for name in names.split()}


def _of_balanced(whole: Problem, nodes: Flags, branches: Flags, units: Flags) -> dict[str, Any]:
    """Return a part's values of the fields that only a balanced problem has."""
    return {
        **_taken(whole, nodes, "band reference_angle load shunt"),
        **_taken(whole, branches, "ratio flow_limit angle_limit"),
        "regulates": whole.regulates[units],
    }


def _of_unbalanced(whole: UnbalancedProblem, nodes: Flags, ports: Flags, currents: Flags) -> dict[str, Any]:
    """Return a part's values of the fields that only an unbalanced problem has."""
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
    """Return the index that each kept row has among the kept rows."""
    numbers: Indices = kept.cumsum() - 1
    return numbers


def joined_solution(whole: AnyProblem, parts: Sequence[Part], solutions: Sequence[Solution]) -> Solution:
    """Put the solutions of parts together. What none of them covers is NaN."""
    nodes, units = (count_nodes(whole), 2), (len(whole.unit_node), 2)
    joined = Solution(*(np.full(shape, np.nan) for shape in (nodes, units, nodes, count_limits(whole))))
    for part, solution in zip(parts, solutions, strict=True):
        for column, at, values in zip(joined, part.rows, solution, strict=True):
            column[at] = values
    return joined


def joined(whole: AnyProblem, parts: Sequence[Part], answers: Sequence[Answer]) -> Answer:
    """Put the answers of parts together. The worst decides the status; the caller sets the history and the memory."""
    solution = joined_solution(whole, parts, [answer.solution for answer in answers])

    def worst(name: str) -> Worst:
        each = [_in_whole(getattr(answer.accuracy, name), part) for part, answer in zip(parts, answers, strict=True)]
        return max(each, key=lambda one: one.value)

    worse = min(
        answers, key=lambda one: (WORST_FIRST.index(one.status), one.doubt is None, one.origin is Origin.RELAXED)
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
    """Translate the place of a part's worst residual to its row in the whole problem."""
    rows = {Place.NODE: part.nodes, Place.PORT: part.ports, Place.BRANCH: part.branches, Place.UNIT: part.units}
    if worst.place not in rows or not len(rows[worst.place]):
        return Worst(worst.value)
    return worst._replace(row=int(rows[worst.place][worst.row]))
