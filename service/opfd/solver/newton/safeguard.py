"""The watchdog, which is a line search that begins only when a subproblem takes many steps.

Most subproblems take a few full Newton steps, and testing each would only cost time. After `WATCHDOG_STEPS` steps, the
watchdog starts to record the merit function, which is the subproblem's own objective. Each step must then leave it
below the highest of its last few values, and is halved until it does.
"""

import math

from opfd.arrays import Floats
from opfd.jit.compiled import in_place, inlined
from opfd.solver.newton.costs import total_cost
from opfd.solver.newton.curves import missed_ties
from opfd.solver.newton.model import MERIT_MEMORY, Model
from opfd.solver.newton.network import evaluate
from opfd.solver.newton.rows import move_slacks
from opfd.solver.newton.units import out_of_frame

WATCHDOG_STEPS = 30  # the watchdog begins after this many steps on one subproblem, which few subproblems need
HALVINGS = 6  # the most times that a step is halved; if none of them helps, the whole step is taken
MERIT_ROUNDING = 1e-11  # a relative rise of the merit function up to this is put down to rounding


@in_place
def move_primal(model: Model, length: float) -> None:
    """Move the voltages, the units' powers and the slacks along the step by `length`."""
    for i in range(len(model.nodes)):
        model.state[i].v += length * model.step[i].v
        model.state[i].a += length * model.step[i].a
    for u in range(len(model.units)):
        unit = model.units[u]
        dp, dq = out_of_frame(unit, unit.d_along, unit.d_across)
        unit.p += length * dp
        unit.q += length * dq
    move_slacks(model.rows, length)


@in_place
def merit(model: Model, multipliers: Floats) -> float:
    """Return the merit function, cost + λᵀc + (ρ/2) ‖c‖² − μ Σ weight · ln(slack).

    A row without a penalty, such as a device's own limit, contributes its dual times |c| instead.
    """
    control, rows, n = model.control[0], model.rows, len(model.nodes)
    total = control.cost_scale * total_cost(model) + missed_ties(model.following)[1]
    for i in range(n):
        r, give = model.residual[i], control.balance_give * model.nodes[i].size
        total += multipliers[2 * i] * r.p + multipliers[2 * i + 1] * r.q + (r.p * r.p + r.q * r.q) / (2 * give)
    for j in range(len(rows.value)):
        s, give = rows.slack[j], rows.give[j]
        if give > 0:  # use the best slack for this g, so that the curvature of a distant limit costs nothing
            b = rows.value[j] + give * multipliers[2 * n + j]
            pull = give * control.barrier * rows.weight[j]
            root = math.sqrt(b * b + 4 * pull)
            s = 2 * pull / (root + b) if b > 0 else (root - b) / 2
            c = rows.value[j] + s
            total += multipliers[2 * n + j] * c + c * c / (2 * give)
        else:
            total += rows.dual[j] * abs(rows.value[j] + s)
        total -= control.barrier * rows.weight[j] * math.log(s)
    return float(total)


@inlined
def safe_move(model: Model, multipliers: Floats, length: float) -> None:
    """Move the voltages, powers and slacks along the step by `length`, or by less if the watchdog demands it."""
    watched = model.control[0].inner_steps - WATCHDOG_STEPS
    if watched < 0:
        move_primal(model, length)
        return
    model.merits[watched % MERIT_MEMORY] = merit(model, multipliers)
    ceiling = -math.inf
    for k in range(min(watched + 1, MERIT_MEMORY)):
        ceiling = max(ceiling, model.merits[k])
    ceiling += MERIT_ROUNDING * (abs(ceiling) + 1)

    move_primal(model, length)
    if watched < MERIT_MEMORY - 1:
        return
    gone = length
    for _ in range(HALVINGS):
        evaluate(model)
        if merit(model, multipliers) <= ceiling:
            return
        gone /= 2
        move_primal(model, -gone)
    move_primal(model, length - gone)  # no shorter step helps, so take the whole one and do not stall here
