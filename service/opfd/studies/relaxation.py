"""A problem with its limits moved: out to where a point lies, or away altogether.

A set of limits is an array of flags, laid out as Solution.limit_price.
"""

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.ledgers import first_ledger, in_ledgers, stores_of
from opfd.solver.network_models import banded_voltages, limited_flows
from opfd.solver.problem import (
    FROM,
    HIGH,
    LOW,
    P_MIN,
    Q_MAX,
    TO,
    AnyProblem,
    P,
    Problem,
    Q,
    Solution,
    count_limits,
    split_prices,
)

PLAUSIBLE = (0.3, 3.0)  # no power flow is sought outside these voltages; a grid collapses near 0.5 pu
NO_VIOLATION = 3e-6
MARGIN = 1e-6  # beyond the point, so that the relaxed problem has an interior
MOST_IF_KEPT = 3.5e-6  # so that margin upon margin never adds up to a violation
VOLTAGE_WEIGHT = 10  # 0.01 pu outside a band ranks with 10% over a flow limit

_OUTWARDS = np.array([-1.0, 1.0])
_NO_LIMIT = _OUTWARDS * np.inf


def is_held(problem: AnyProblem) -> Flags:
    held: Flags = problem.band[:, LOW] == problem.band[:, HIGH]
    return held


def excesses(problem: AnyProblem, point: Solution) -> Floats:
    """By how much the point breaks each of the grid's limits: in pu or radians, or as a share. Negative inside."""
    flat = np.full(count_limits(problem), -np.inf)
    of, sources = split_prices(problem, flat), problem.is_source
    of.band[~is_held(problem)] = (_OUTWARDS * (banded_voltages(problem, point)[:, None] - problem.band))[
        ~is_held(problem)
    ]
    of.flow[:] = limited_flows(problem, point) / problem.flow_limit - 1
    if isinstance(problem, Problem):
        angle = point.va[problem.ends[:, FROM]] - point.va[problem.ends[:, TO]]
        of.angle[:] = _OUTWARDS * (angle[:, None] - problem.angle_limit)
    beyond = _OUTWARDS * (point.power[..., None] - np.stack((problem.p_range, problem.q_range), axis=1))
    of.unit[sources, P_MIN : Q_MAX + 1] = (beyond / source_sizes(problem, point)[..., None]).reshape(-1, 4)[sources]
    return flat


def source_sizes(problem: AnyProblem, point: Solution) -> Floats:
    """What an excess over a range of P, and of Q, is a share of."""
    sizes: Floats = np.maximum(abs(point.power), problem.source_scale)
    return sizes


def ranked(problem: AnyProblem, excess: Floats) -> Floats:
    """Excesses of different kinds, made comparable."""
    weighted = excess.copy()
    split_prices(problem, weighted).band[:] *= VOLTAGE_WEIGHT
    return weighted


def relaxed_to(problem: AnyProblem, point: Solution, broken: Flags | bool = False, share: float = 0.0) -> AnyProblem:
    """The problem in which this point just keeps the grid's limits. Those that are `broken` move out by their excess
    and this share more, and the others by no more than still counts as kept."""
    excess = excesses(problem, point)
    moved = np.where(broken, excess * (1 + share) + MARGIN, (excess + MARGIN).clip(max=MOST_IF_KEPT)).clip(min=0)
    by = split_prices(problem, moved)
    of_units = by.unit[:, P_MIN : Q_MAX + 1].reshape(-1, 2, 2) * _OUTWARDS * source_sizes(problem, point)[..., None]
    return problem._replace(
        band=problem.band + _OUTWARDS * by.band,
        flow_limit=problem.flow_limit * (1 + by.flow),
        angle_limit=problem.angle_limit + _OUTWARDS * by.angle,
        p_range=problem.p_range + of_units[:, P],
        q_range=problem.q_range + of_units[:, Q],
    )


def without(problem: AnyProblem, limits: Flags) -> AnyProblem:
    """Held voltages stay held."""
    gone = split_prices(problem, limits.astype(float))
    of_units = (gone.unit[:, P_MIN : Q_MAX + 1] * problem.is_source[:, None]).reshape(-1, 2, 2)
    return problem._replace(
        band=np.where(gone.band * ~is_held(problem)[:, None], PLAUSIBLE, problem.band),
        flow_limit=np.where(gone.flow, np.inf, problem.flow_limit),
        angle_limit=np.where(gone.angle, _NO_LIMIT, problem.angle_limit),
        p_range=np.where(of_units[:, P], _NO_LIMIT, problem.p_range),
        q_range=np.where(of_units[:, Q], _NO_LIMIT, problem.q_range),
    )


def let_go(problem: AnyProblem, nodes: Flags | bool = True) -> AnyProblem:
    """With no voltage that devices must hold at these nodes. The same object if there is none."""
    if (
        not isinstance(problem, Problem)
        or not (held := is_held(problem) & np.isnan(problem.reference_angle) & nodes).any()
    ):
        return problem
    return problem._replace(band=np.where(held[:, None], PLAUSIBLE, problem.band))


def without_grid_limits(problem: AnyProblem) -> AnyProblem:
    return without(problem, np.ones(count_limits(problem), np.bool_))


def with_units_at(problem: AnyProblem, fixed: Flags, power: Floats) -> AnyProblem:
    """A store that is thus fixed in all periods has nothing left to keep its limits with, and they are eased."""
    ranges = np.where(fixed[:, None], power.T[..., None], (problem.p_range, problem.q_range))
    if len(problem.ledger_size):
        store, inside = stores_of(problem), in_ledgers(problem)
        is_eased = ~np.isin(store[inside], store[~inside & (ranges[P, :, LOW] < ranges[P, :, HIGH]), P])
        by = is_eased.T * problem.ledger_size[problem.unit_node[inside] - first_ledger(problem)]
        ranges[:, inside] += _OUTWARDS * by[..., None]
    return problem._replace(p_range=ranges[P], q_range=ranges[Q])
