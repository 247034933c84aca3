"""Starts a model from a Solution, and extracts a Solution from a model."""

import math

import numpy as np

from opfd.jit.compiled import formula, in_place_kernel, kernel
from opfd.solver.newton.blocks import Record
from opfd.solver.newton.capability import pull_inside, q_interval
from opfd.solver.newton.model import LINE, P_BY_VOLTAGE, PLANE, Q_BY_P, Q_BY_VOLTAGE, Model
from opfd.solver.newton.network import voltage_swing
from opfd.solver.newton.presolve import TYPICAL_PRICE, typical_price
from opfd.solver.problem import HIGH, LOW, P, Q, Solution

# The costs are scaled anew if the marginal costs at a restored start are this many times those at the flat start. That
# happens when a device with a steep utility is deeply curtailed.
RESCALE_RATIO = 1e3


@in_place_kernel
def restore(model: Model, previous: Solution) -> None:
    """Replace the flat start by the solution of a similar problem, as far as held voltages and fixed powers allow."""
    problem = model.problem
    for u in range(len(model.units)):
        unit, p, q = model.units[u], previous.power[u, P], previous.power[u, Q]
        if unit.fair_weight != 0 and not unit.ties & P_BY_VOLTAGE:  # its utility may be undefined below its range
            p = max(p, min(problem.p_range[u, LOW], problem.p_range[u, HIGH]))
        if unit.freedom == PLANE:
            unit.p, unit.q = p, q
        elif unit.freedom == LINE:
            along = (p - unit.p) * unit.along_p + (q - unit.q) * unit.along_q
            unit.p, unit.q = unit.p + along * unit.along_p, unit.q + along * unit.along_q
    control, unit_there = model.control[0], typical_price(problem, model.units) / TYPICAL_PRICE
    if control.cost_scale * unit_there > RESCALE_RATIO:
        control.cost_unit, control.cost_scale = unit_there, 1 / unit_there
    scale = control.cost_scale
    for at in range(len(model.nodes)):
        i, node, x = model.pattern.order[at], model.nodes[at], model.state[at]
        x.v = previous.variables[i, 0] if node.v_hold == 0 else x.v
        x.a = previous.variables[i, 1] if node.a_hold == 0 else x.a
        x.p, x.q = scale * previous.node_price[i, P], scale * previous.node_price[i, Q]
    for j in range(len(model.rows.dual)):
        model.rows.dual[j] = scale * previous.limit_price[model.origins[j].limit] / model.origins[j].scale


@formula
def _on_curves(model: Model, curve: Record) -> tuple[float, float]:
    """Return the power of a unit that follows curves, inside its rating and its cap."""
    unit = model.units[curve.unit]
    p, q = unit.p, unit.q
    if not math.isfinite(p + q):
        p = q = 0.0
    if model.control[0].is_flow or unit.ties & P_BY_VOLTAGE:
        p = min(max(p, min(curve.cap, 0.0)), max(curve.cap, 0.0))
    else:
        p = pull_inside(model.problem, curve.unit, p, 0.0)[0]
    if not unit.ties & (Q_BY_VOLTAGE | Q_BY_P):
        low, high = q_interval(model.problem, curve.unit, p)
        return p, min(max(q, low), high)
    q = min(max(q, -curve.rating), curve.rating)
    most = math.sqrt(curve.rating**2 - q * q)
    return min(max(p, -most), most), q


@kernel
def extract(model: Model, limits: int) -> tuple[Solution, float, int, float, int, float, float]:
    """Return the iterate as a solution, with every device pulled inside its capability, and its accuracy.

    The values after the solution are, in order:

    - the stationarity error, and where it is worst, as a node or as the number of nodes plus a unit
    - the complementarity error, and the limit at which it is worst
    - the price that the tolerance is relative to
    - how far a voltage has moved from the flat start
    """
    control, n, k = model.control[0], len(model.nodes), len(model.units)
    problem, rows, unit_cost = model.problem, model.rows, control.cost_unit
    solution = Solution(np.empty((n, 2)), np.empty((k, 2)), np.empty((n, 2)), np.zeros(limits))
    for at in range(n):
        i, x = model.pattern.order[at], model.state[at]
        solution.variables[i, 0], solution.variables[i, 1] = x.v, x.a
        solution.node_price[i, P], solution.node_price[i, Q] = unit_cost * x.p, unit_cost * x.q
    for u in range(k):
        p, q = model.units[u].p, model.units[u].q
        solution.power[u, P], solution.power[u, Q] = (p, q) if problem.is_source[u] else pull_inside(problem, u, p, q)
    for c in range(len(model.following.curves)):
        u = model.following.curves[c].unit
        solution.power[u, P], solution.power[u, Q] = _on_curves(model, model.following.curves[c])
    worst, worst_limit = -math.inf, 0
    for j in range(len(model.rows.dual)):
        origin, product = model.origins[j], -rows.value[j] * rows.dual[j] / rows.weight[j]
        solution.limit_price[origin.limit] = unit_cost * origin.scale * model.rows.dual[j]
        if product > worst:
            worst, worst_limit = product, origin.limit
    place = int(model.pattern.order[control.worst_gradient]) if control.worst_gradient < n else control.worst_gradient
    price = unit_cost * control.price_level
    return solution, control.stationarity, place, control.complementarity, worst_limit, price, voltage_swing(model)
