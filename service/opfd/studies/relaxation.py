"""A problem with its limits moved: out to where a point lies, or away altogether."""

import numpy as np

from opfd.arrays import Floats
from opfd.solver.balanced.flows import limited_flows
from opfd.solver.problem import FROM, HIGH, LOW, TO, P, Problem, Q, Solution

PLAUSIBLE = (0.3, 3.0)  # no power flow is sought outside these voltages; a grid collapses near 0.5 pu
MARGIN = 1e-6  # beyond the point, so that the relaxed problem has an interior
VIOLATION_MARGIN = 1e-4  # and this share of a violation more


def _widened(bounds: Floats, value: Floats, size: Floats | float = 1.0) -> tuple[Floats, float]:
    low, high = bounds[:, LOW], bounds[:, HIGH]
    excess = np.maximum(np.maximum(low - value, value - high), 0.0)
    margin = MARGIN * size + VIOLATION_MARGIN * excess
    widened = np.column_stack((np.minimum(low, value - margin), np.maximum(high, value + margin)))
    return widened, float((excess / size).max(initial=0.0))


def relaxed_to(problem: Problem, point: Solution) -> tuple[Problem, float]:
    """The problem whose grid limits this point just keeps, and the most that it exceeds one of the original's."""
    band, voltage = _widened(problem.band, point.vm)
    held = problem.band[:, LOW] == problem.band[:, HIGH]
    band[held] = problem.band[held]

    flow = limited_flows(problem, point)
    overload = float((flow / problem.flow_limit).max(initial=1.0)) - 1
    angle_limit, angle = _widened(problem.angle_limit, point.va[problem.ends[:, FROM]] - point.va[problem.ends[:, TO]])

    sources, size = problem.is_source, np.maximum(abs(point.power[problem.is_source]), 1.0)
    p_range, q_range = problem.p_range.copy(), problem.q_range.copy()
    p_range[sources], active = _widened(p_range[sources], point.power[sources, P], size[:, P])
    q_range[sources], reactive = _widened(q_range[sources], point.power[sources, Q], size[:, Q])
    relaxed = problem._replace(
        band=band,
        flow_limit=np.maximum(problem.flow_limit, flow * (1 + MARGIN) + VIOLATION_MARGIN * (flow - problem.flow_limit)),
        angle_limit=angle_limit,
        p_range=p_range,
        q_range=q_range,
    )
    return relaxed, max(voltage, overload, angle, active, reactive)


def with_devices_at(problem: Problem, power: Floats) -> Problem:
    is_source = problem.is_source[:, None]
    return problem._replace(
        p_range=np.where(is_source, problem.p_range, power[:, P, None]),
        q_range=np.where(is_source, problem.q_range, power[:, Q, None]),
    )


def without_grid_limits(problem: Problem) -> Problem:
    """Held voltages stay held."""
    free = np.array([-np.inf, np.inf])
    held = problem.band[:, LOW] == problem.band[:, HIGH]
    return problem._replace(
        band=np.where(held[:, None], problem.band, PLAUSIBLE),
        flow_limit=np.full_like(problem.flow_limit, np.inf),
        angle_limit=np.full_like(problem.angle_limit, free),
        p_range=np.where(problem.is_source[:, None], free, problem.p_range),
        q_range=np.where(problem.is_source[:, None], free, problem.q_range),
    )
