"""Nodes without branches, at which the powers of linked units are added up."""

from typing import Any

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.solver.problem import NO_CURVES, AnyProblem, Feeds, Forms, Loads, Problem, count_nodes
from opfd.solver.stacks import stacked

NO_DISTANCE = 1e-9  # such a node's impedance to a source, which is not zero because presolve divides by it


def bare_problem(like: AnyProblem, count: int, unit_node: Indices) -> AnyProblem:
    """Return a problem of `count` bare nodes in the network model of `like`. Its units are fixed at zero."""
    units = len(unit_node)
    fields: dict[str, Any] = {
        "unit_node": unit_node,
        "is_source": np.zeros(units, np.bool_),
        **dict.fromkeys(("p_range", "q_range", "p_cost", "q_cost"), np.zeros((units, 2))),
        "s_max": np.full(units, np.inf),
        "fair": np.tile((0.0, 1.0, 1.0), (units, 1)),
        "cut_start": np.zeros(units + 1, np.int64),
        "curves": NO_CURVES,
        **_none_of(like, "cuts link_unit link_node link_factor"),
    }
    return like._replace(**fields, **_network(like, count, units))


def with_limited_sums(problem: AnyProblem, units: Indices, sum_of_unit: Indices, ranges: Floats) -> AnyProblem:
    """Return the problem in which some sums of the units' P must stay within their `ranges`.

    Each sum gets a node with a source that takes it up. That source's range is then a limit of the grid like any other.
    The new nodes and units come last.
    """
    count = len(ranges)
    sums = bare_problem(problem, count, np.arange(count))._replace(
        is_source=np.ones(count, np.bool_), p_range=-ranges[:, ::-1], q_range=np.tile((-np.inf, np.inf), (count, 1))
    )
    whole = stacked([problem, sums]).problem
    return whole._replace(
        link_unit=np.concatenate((whole.link_unit, units)),
        link_node=np.concatenate((whole.link_node, count_nodes(problem) + sum_of_unit)),
        link_factor=np.concatenate((whole.link_factor, np.tile((1.0, 0.0, 0.0), (len(units), 1)))),
    )


def _none_of(whole: Any, names: str) -> dict[str, Any]:
    return {name: getattr(whole, name)[:0] for name in names.split()}


def _network(like: AnyProblem, count: int, units: int) -> dict[str, Any]:
    """Return the network's fields for `count` nodes that have a fixed voltage, and no branch or load."""
    zeros, fields = np.zeros(count, np.complex128), _none_of(like, "ends admittance flow_limit angle_limit")
    if isinstance(like, Problem):
        held = {"band": np.ones((count, 2)), "reference_angle": np.zeros(count), "ratio": like.ratio[:0]}
        return fields | held | {"load": zeros, "shunt": zeros, "regulates": np.zeros(units, np.bool_)}
    forms, ones = Forms(like.ports.start[:1], **_none_of(like.ports, "node by")), np.ones(count)
    return (
        fields
        | _none_of(like, "band divisors")
        | {"no_load": zeros, "own": zeros, "is_held": ones > 0, "weight": ones, "distance": NO_DISTANCE * ones}
        | {"ports": forms, "currents": forms}
        | {"loads": Loads._make(one[:0] for one in like.loads), "feeds": Feeds._make(one[:0] for one in like.feeds)}
    )
