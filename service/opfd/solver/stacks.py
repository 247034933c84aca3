"""Stacks several problems as the islands of one, and splits its solution into theirs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Indices
from opfd.solver import curve_tables
from opfd.solver.limits import limit_entries
from opfd.solver.problem import AnyProblem, Feeds, Forms, Loads, Problem, Solution, UnbalancedProblem, count_nodes
from opfd.solver.subproblem import Place, Worst


class Stack(NamedTuple):
    """Several problems as one, with the place of each part in it.

    Part i has the nodes from first_node[i] up to first_node[i + 1], and likewise the units and the bands.
    """

    problem: AnyProblem
    first_node: Indices
    first_unit: Indices
    first_band: Indices
    branches: list[Indices]  # each part's rows of `flow_limit`
    limits: list[Indices]  # each part's entries of Solution.limit_price

    def split(self, whole: Solution) -> list[Solution]:
        """Split a solution of the whole problem into one for each part."""
        of_nodes = (np.split(values, self.first_node[1:-1]) for values in (whole.variables, whole.node_price))
        parts = zip(*of_nodes, np.split(whole.power, self.first_unit[1:-1]), self.limits, strict=True)
        return [Solution(x, power, price, whole.limit_price[at]) for x, price, power, at in parts]

    def join(self, parts: Sequence[Solution]) -> Solution | None:
        """Join the parts' solutions into one, or return None if one of them does not have its part's size."""
        sizes = zip(np.diff(self.first_node), np.diff(self.first_unit), map(len, self.limits), strict=True)
        if [(len(one.variables), len(one.power), len(one.limit_price)) for one in parts] != list(sizes):
            return None
        whole = Solution(*map(np.concatenate, zip(*parts, strict=True)))
        whole.limit_price[np.concatenate(self.limits)] = whole.limit_price.copy()
        return whole

    def find(self, worst: Worst) -> tuple[int, Worst]:
        """Return the part that a worst residual lies in, and the residual with its row in that part."""
        if worst.place is Place.BRANCH:
            part = next(part for part, rows in enumerate(self.branches) if worst.row in rows)
            return part, worst._replace(row=int(self.branches[part].searchsorted(worst.row)))
        first = {Place.UNIT: self.first_unit, Place.PORT: self.first_band}.get(worst.place, self.first_node)
        part = int(first.searchsorted(worst.row, "right")) - 1
        return part, worst._replace(row=worst.row - int(first[part]))


def stacked(parts: Sequence[AnyProblem]) -> Stack:
    """Stack problems that have the same network model and the same base power."""
    first_node = _firsts([count_nodes(one) for one in parts])
    first_unit, first_band, first_flow = (
        _firsts([len(getattr(one, name)) for one in parts]) for name in ("unit_node", "band", "flow_limit")
    )
    degree = max(one.p_cost.shape[1] for one in parts)
    fields = {
        name: _joined(parts, name)
        for name, value in parts[0]._asdict().items()
        if isinstance(value, np.ndarray)
        if not name.endswith("_cost")
    }
    for name in ("p_cost", "q_cost"):
        fields[name] = np.zeros((first_unit[-1], degree))
        for one, first in zip(parts, first_unit, strict=False):
            cost = getattr(one, name)
            fields[name][first : first + len(cost), : cost.shape[1]] = cost
    fields |= {name: _joined(parts, name, first_node) for name in ("ends", "unit_node", "link_node")}
    fields["link_unit"] = _joined(parts, "link_unit", first_unit)
    fields["cut_start"] = _starts([one.cut_start for one in parts])
    fields["curves"] = curve_tables.joined([one.curves for one in parts], first_unit, first_node)
    fields["source_scale"] = min(one.source_scale for one in parts)
    flow_row = np.arange(first_flow[-1])
    if not isinstance(parts[0], Problem):
        more, flow_row = _of_unbalanced(parts, first_node, first_band)  # type: ignore[arg-type]
        fields |= more
    whole, branches = parts[0]._replace(**fields), np.split(flow_row, first_flow[1:-1])
    return Stack(whole, first_node, first_unit, first_band, branches, _limits(whole, parts, branches))


def _firsts(counts: Sequence[int] | Indices) -> Indices:
    """Return the index at which each of these counts of rows begins, followed by their total."""
    return np.concatenate(([0], np.cumsum(counts, dtype=np.int64)))


def _joined(parts: Sequence[Any], name: str, first: Indices | None = None) -> Any:
    """Concatenate one field of all parts. If the field holds indices, `first` gives each part's offset."""
    each = [getattr(one, name) for one in parts]
    return np.concatenate(each if first is None else [own + by for own, by in zip(each, first, strict=False)])


def _starts(starts: Sequence[Indices]) -> Indices:
    """Join the parts' arrays of start indices, such as `cut_start`, into one."""
    return _firsts(np.concatenate([np.diff(start) for start in starts]))


def _of_unbalanced(
    parts: Sequence[UnbalancedProblem], first_node: Indices, first_port: Indices
) -> tuple[dict[str, Any], Indices]:
    """Return the stacked fields that only an unbalanced problem has, and the new row of each current.

    The currents are reordered, because the ratios of all parts must come last.
    """

    def forms(each: list[Forms]) -> Forms:
        return Forms(_starts([one.start for one in each]), _joined(each, "node", first_node), _joined(each, "by"))

    loads, feeds, currents = (
        [one.loads for one in parts],
        [one.feeds for one in parts],
        forms([one.currents for one in parts]),
    )
    is_ratio = np.concatenate([one.currents.start[:-1] >= len(one.currents.node) - len(one.divisors) for one in parts])
    order, lengths = is_ratio.argsort(kind="stable"), np.diff(currents.start)
    entries = is_ratio.repeat(lengths).argsort(kind="stable")
    fields = {
        "ports": forms([one.ports for one in parts]),
        "loads": Loads(_joined(loads, "port", first_port), *(_joined(loads, name) for name in Loads._fields[1:])),
        "feeds": Feeds(_joined(feeds, "port", first_port), _joined(feeds, "node", first_node), _joined(feeds, "share")),
        "currents": Forms(_firsts(lengths[order]), currents.node[entries], currents.by[entries]),
        "flow_limit": _joined(parts, "flow_limit")[order],
    }
    return fields, order.argsort()


def _limits(whole: AnyProblem, parts: Sequence[AnyProblem], branches: list[Indices]) -> list[Indices]:
    """Return each part's entries in the whole problem's flat array of limits."""
    entry = limit_entries(whole)
    kinds = ((entry.band, "band"), (entry.angle, "angle_limit"), (entry.unit, "unit_node"), (entry.cut, "cuts"))
    bands, angles, units, cuts = (
        np.split(entries, _firsts([len(getattr(one, name)) for one in parts])[1:-1]) for entries, name in kinds
    )
    each = zip(bands, (entry.flow[rows] for rows in branches), angles, units, cuts, strict=True)
    return [np.concatenate(own, axis=None) for own in each]
