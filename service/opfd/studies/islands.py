"""Separate grids, which are solved as one system until that fails, and then in two halves."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Indices
from opfd.solver.answer import Answer, Origin
from opfd.solver.graph import components
from opfd.solver.problem import FROM, Problem, Solution, Status, joined_nodes
from opfd.solver.subproblem import Place, Worst

_WORST_FIRST = (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.STALLED, Status.INFEASIBLE, Status.OPTIMAL)


class Part(NamedTuple):
    """Some islands as a problem of their own, and which rows of the whole they are."""

    problem: Problem
    nodes: Flags
    branches: Flags
    units: Flags
    limits: Flags


def halves(problem: Problem) -> list[Part]:
    """Empty for a single island."""
    island = components(len(problem.band), joined_nodes(problem))
    first = island <= (island.max() - 1) // 2
    return [_part(problem, first), _part(problem, ~first)] if first.any() else []


def _part(whole: Problem, nodes: Flags) -> Part:
    branches, units, links = nodes[whole.ends[:, FROM]], nodes[whole.unit_node], nodes[whole.link_node]
    cut_counts = np.diff(whole.cut_start)
    cuts, node = units.repeat(cut_counts), _numbers(nodes)
    by_row = (
        (nodes, ("band", "reference_angle", "load", "shunt")),
        (branches, ("admittance", "ratio", "flow_limit", "angle_limit")),
        (units, ("is_source", "p_range", "q_range", "s_max", "p_cost", "q_cost", "fair", "regulates")),
    )
    problem = whole._replace(
        **{name: getattr(whole, name)[rows] for rows, names in by_row for name in names},
        ends=node[whole.ends[branches]],
        unit_node=node[whole.unit_node[units]],
        cut_start=np.concatenate(([0], cut_counts[units].cumsum())),
        cuts=whole.cuts[cuts],
        link_unit=_numbers(units)[whole.link_unit[links]],
        link_node=node[whole.link_node[links]],
        link_factor=whole.link_factor[links],
    )
    limits = np.concatenate((nodes.repeat(2), branches.repeat(2), branches.repeat(2), units.repeat(5), cuts))
    return Part(problem, nodes, branches, units, limits)


def _numbers(kept: Flags) -> Indices:
    numbers: Indices = kept.cumsum() - 1
    return numbers


def joined(parts: list[Part], answers: list[Answer]) -> Answer:
    """The worse half decides the status. `history`, `runs` and `memory` are left to the caller."""
    rows = [(part.nodes, part.nodes, part.units, part.nodes, part.limits) for part in parts]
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
    rows = {Place.NODE: part.nodes, Place.BRANCH: part.branches, Place.UNIT: part.units}.get(worst.place)
    return worst if rows is None else worst._replace(row=int(rows.nonzero()[0][worst.row]))
