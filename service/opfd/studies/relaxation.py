"""Measures how far a point is beyond a problem's limits, and moves or removes those limits.

A set of limits is an array of flags, in the layout of `solver/limits.py`.
"""

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.ledgers import batteries_of, first_ledger, in_ledgers
from opfd.solver.limits import OUTWARDS, count_limits, split_limits
from opfd.solver.network_models import angle_differences, banded_voltages, held_by_devices, limited_flows
from opfd.solver.problem import HIGH, LOW, P_MIN, Q_MAX, AnyProblem, P, Q, Solution

# A voltage band that is removed is replaced by this one, in pu, so no power flow is sought outside it. A grid collapses
# near 0.5 pu.
PLAUSIBLE_VOLTAGES = (0.3, 3.0)
NO_VIOLATION = 3e-6  # an excess up to this counts as keeping the limit; the independent check allows a little more
MARGIN = 1e-6  # a relaxed limit lies this far beyond the point, so that the relaxed problem has an interior
MOST_IF_KEPT = 3.5e-6  # the most that a kept limit is moved, so that repeated margins never add up to a violation
# The factor that makes violations of different kinds comparable: a voltage 0.01 pu outside its band counts as much as a
# flow 10% over its limit.
VOLTAGE_WEIGHT = 10

_NO_LIMIT = OUTWARDS * np.inf


def is_held(problem: AnyProblem) -> Flags:
    """Mark the voltages that are held, which are those whose band has zero width."""
    held: Flags = problem.band[:, LOW] == problem.band[:, HIGH]
    return held


def excesses(problem: AnyProblem, point: Solution) -> Floats:
    """Return how far the point is beyond each limit of the grid, in pu, in radians or as a share of the limit."""
    flat = np.full(count_limits(problem), -np.inf)
    of, sources = split_limits(problem, flat), problem.is_source
    of.band[~is_held(problem)] = (OUTWARDS * (banded_voltages(problem, point)[:, None] - problem.band))[
        ~is_held(problem)
    ]
    of.flow[:] = limited_flows(problem, point) / problem.flow_limit - 1
    of.angle[:] = OUTWARDS * (angle_differences(problem, point)[:, None] - problem.angle_limit)
    beyond = OUTWARDS * (point.power[..., None] - np.stack((problem.p_range, problem.q_range), axis=1))
    of.unit[sources, P_MIN : Q_MAX + 1] = (beyond / source_sizes(problem, point)[..., None]).reshape(-1, 4)[sources]
    return flat


def source_sizes(problem: AnyProblem, point: Solution) -> Floats:
    """Return the powers that each source's excesses over its ranges of P and Q are measured against."""
    sizes: Floats = np.maximum(abs(point.power), problem.source_scale)
    return sizes


def limit_sizes(problem: AnyProblem, point: Solution) -> Floats:
    """Return the factor from each limit's excess to the unit that its price refers to."""
    sizes = np.ones(count_limits(problem))
    split_limits(problem, sizes).unit[:, P_MIN : Q_MAX + 1] = source_sizes(problem, point).repeat(2, axis=1)
    return sizes


def ranked(problem: AnyProblem, excess: Floats) -> Floats:
    """Weight the excesses so that those of different kinds can be compared."""
    weighted = excess.copy()
    split_limits(problem, weighted).band[:] *= VOLTAGE_WEIGHT
    return weighted


def relaxed_to(problem: AnyProblem, point: Solution, broken: Flags | bool = False, share: float = 0.0) -> AnyProblem:
    """Move the grid's limits out so that this point just keeps them.

    A `broken` limit moves by its excess times 1 + `share`. Any other limit moves by at most MOST_IF_KEPT.
    """
    excess = excesses(problem, point)
    moved = np.where(broken, excess * (1 + share) + MARGIN, (excess + MARGIN).clip(max=MOST_IF_KEPT)).clip(min=0)
    by = split_limits(problem, moved)
    of_units = by.unit[:, P_MIN : Q_MAX + 1].reshape(-1, 2, 2) * OUTWARDS * source_sizes(problem, point)[..., None]
    return problem._replace(
        band=problem.band + OUTWARDS * by.band,
        flow_limit=problem.flow_limit * (1 + by.flow),
        angle_limit=problem.angle_limit + OUTWARDS * by.angle,
        p_range=problem.p_range + of_units[:, P],
        q_range=problem.q_range + of_units[:, Q],
    )


def without(problem: AnyProblem, limits: Flags) -> AnyProblem:
    """Remove these limits. Held voltages stay held."""
    gone = split_limits(problem, limits.astype(float))
    of_units = (gone.unit[:, P_MIN : Q_MAX + 1] * problem.is_source[:, None]).reshape(-1, 2, 2)
    return problem._replace(
        band=np.where(gone.band * ~is_held(problem)[:, None], PLAUSIBLE_VOLTAGES, problem.band),
        flow_limit=np.where(gone.flow, np.inf, problem.flow_limit),
        angle_limit=np.where(gone.angle, _NO_LIMIT, problem.angle_limit),
        p_range=np.where(of_units[:, P], _NO_LIMIT, problem.p_range),
        q_range=np.where(of_units[:, Q], _NO_LIMIT, problem.q_range),
    )


def without_held_voltages(problem: AnyProblem, nodes: Flags | bool = True) -> AnyProblem:
    """Free the voltages that devices must hold at these nodes. Returns the same object if there are none."""
    if not (held := held_by_devices(problem)).any():
        return problem
    return problem._replace(band=np.where((held & nodes)[:, None], PLAUSIBLE_VOLTAGES, problem.band))


def without_grid_limits(problem: AnyProblem) -> AnyProblem:
    return without(problem, np.ones(count_limits(problem), np.bool_))


def with_units_at(problem: AnyProblem, fixed: Flags, power: Floats) -> AnyProblem:
    """Fix these units at this power. The energy limits of a battery that is fixed in every period are relaxed."""
    ranges = np.where(fixed[:, None], power.T[..., None], (problem.p_range, problem.q_range))
    if len(problem.ledger_size):
        battery, inside = batteries_of(problem), in_ledgers(problem)
        is_eased = ~np.isin(battery[inside], battery[~inside & (ranges[P, :, LOW] < ranges[P, :, HIGH]), P])
        by = is_eased.T * problem.ledger_size[problem.unit_node[inside] - first_ledger(problem)]
        ranges[:, inside] += OUTWARDS * by[..., None]
    return problem._replace(p_range=ranges[P], q_range=ranges[Q])
