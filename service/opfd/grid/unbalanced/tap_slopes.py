"""The welfare that a step of each tap gains in an unbalanced grid."""

from typing import TYPE_CHECKING

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.taps import DIFFERENCE_STEPS, per_step
from opfd.grid.unbalanced.primitives import limb_primitives
from opfd.solver.limits import split_limits
from opfd.solver.problem import Solution
from opfd.solver.unbalanced.equations import NEAR

if TYPE_CHECKING:
    from opfd.grid.unbalanced.case import FeederCase


def tap_slopes(case: "FeederCase", positions: Indices, point: Solution) -> Floats:
    """Return the welfare that a step up of each tap gains, as `Case.tap_slopes` defines it."""
    feeder, circuit, limited = case.grid, case.equations.idle.circuit, case.equations.limits.poles
    poles, volts = circuit.poles, case.equations.volts(point)
    node_prices, amperes = case.current_prices(point), case.equations.amperes(point)
    pole_prices = np.zeros(len(amperes))
    pole_prices[limited] = split_limits(case.problem, point.limit_price).flow[: len(limited), 0]
    # The solver leaves a limit out of its gradients while the current is far below it.
    pole_prices *= case.base_kva * (abs(amperes) > NEAR * poles.i_max_a)
    outward = np.nan_to_num(pole_prices * amperes / abs(amperes) / poles.i_max_a)
    slopes = np.zeros(len(positions))
    for k, one in enumerate(feeder.tap_changers):
        transformer, by = feeder.transformers[one.row], per_step(one.ratios, int(positions[k]) - one.lowest)
        ends = np.array(
            [
                [(w, winding.bus, node) for node in np.ravel(winding.coils)]
                for w, winding in enumerate(transformer.windings)
            ]
        )
        side, bus, number = ends.reshape(len(ends), -1, 2, 3).swapaxes(0, 1).reshape(transformer.sections, -1, 3).T
        nodes = circuit.node_of(bus, number)
        taps = transformer.windings[one.winding].tap + DIFFERENCE_STEPS * by.real
        parts = limb_primitives([transformer.at_tap(one.winding, tap) for tap in taps.tolist()])
        above, below = sum(part.matrix() for part in parts) @ volts[nodes]
        change = (above - below) / (2 * DIFFERENCE_STEPS[0])
        slopes[k] = -(node_prices[nodes] * change).real.sum() / 1e3
        for pole in (poles.element == len(feeder.lines) + one.row).nonzero()[0]:
            through = change[(side == poles.side[pole]) & (number == poles.number[pole])].sum()
            slopes[k] -= (outward[pole].conjugate() * through).real
    return slopes
