"""Sets the slacks, duals and multipliers that a run begins with."""

import math

from opfd.arrays import Floats
from opfd.jit.compiled import in_place, in_place_kernel
from opfd.solver.newton.curves import start_ties
from opfd.solver.newton.model import Model
from opfd.solver.newton.network import evaluate
from opfd.solver.newton.rows import BINDING_DUAL

BROKEN_SHARE = 1e-4  # a limit that a warm start exceeds by more than this share of its row's size is taken to bind
# The barrier needs a positive slack even where the flat start breaks a limit. A row without a dual therefore starts
# with a slack of at least this times sqrt(softness · weight).
COLD_SLACK = 0.03


@in_place
def _set_slacks(model: Model, barrier: float) -> None:
    """Make every slack and dual positive, with a product of at least weight · μ.

    A restored dual is never lowered, and a limit that a warm start breaks is taken to bind.
    """
    rows = model.rows
    for j in range(len(rows.value)):
        target, z = barrier * rows.weight[j], rows.dual[j]
        if model.control[0].is_warm and rows.value[j] > BROKEN_SHARE * rows.size[j]:
            z = max(z, BINDING_DUAL)
        if z > 0:
            least = min(target / z, math.sqrt(barrier) * rows.size[j])
        else:
            least = COLD_SLACK * math.sqrt(rows.softness[j] * rows.weight[j])
        rows.slack[j] = max(-rows.value[j], least)
        if rows.slack[j] <= 0:
            rows.slack[j] = math.sqrt(barrier) * rows.size[j]
        rows.dual[j] = max(z, target / rows.slack[j])


@in_place_kernel
def begin(
    model: Model, multipliers: Floats, barrier: float, tolerance: float, feasibility_tolerance: float, stride: float
) -> None:
    """Prepare the model for its first step. The first multipliers are the restored ones, or 0 from a flat start."""
    control, n = model.control[0], len(model.nodes)
    control.tolerance, control.feasibility_tolerance, control.price_level = tolerance, feasibility_tolerance, 1.0
    control.stride, control.is_warm = stride, stride > 1 and barrier <= tolerance
    for i in range(n):
        multipliers[2 * i], multipliers[2 * i + 1] = model.state[i].p, model.state[i].q
    for j in range(len(model.rows.dual)):
        multipliers[2 * n + j] = model.rows.dual[j]
    evaluate(model)
    _set_slacks(model, barrier)
    evaluate(model)
    if len(model.following.curves):
        start_ties(model.following, model.units)
        evaluate(model)
