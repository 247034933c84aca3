"""The welfare that a step of each tap gains in a balanced grid."""

from typing import TYPE_CHECKING

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.taps import DIFFERENCE_STEPS, per_step
from opfd.solver.limits import split_limits
from opfd.solver.network_models import phasors
from opfd.solver.problem import FROM, TO, Solution

if TYPE_CHECKING:
    from opfd.grid.balanced.case import NetworkCase


def tap_slopes(case: "NetworkCase", positions: Indices, point: Solution) -> Floats:
    """Return the welfare that a step up of each tap gains, as `Case.tap_slopes` defines it."""
    network, voltages = case.grid, phasors(case.problem, point)
    branches, solved, slopes = network.branches, case.topology.solved, np.zeros(len(positions))
    flow_prices = split_limits(case.problem, point.limit_price).flow * case.base_kva
    for k, one in enumerate(network.tap_changers):
        branch, step = int(solved.searchsorted(one.row)), int(positions[k]) - one.lowest
        if one.sections is None or branch == len(solved) or solved[branch] != one.row:
            continue
        ratio, z, shunt, rating = (
            own[step] + np.multiply.outer(DIFFERENCE_STEPS, per_step(own, step)) for own in one.sections
        )
        nodes = case.problem.ends[branch]
        volts = voltages[nodes]
        inner = volts[FROM] / ratio
        at_from = ((inner - volts[TO]) / z[:, FROM] + shunt[:, FROM] * inner) / ratio.conj()
        current = np.c_[at_from, (volts[TO] - inner) / z[:, TO] + shunt[:, TO] * volts[TO]]
        power, limit = volts * current.conj(), branches.limit[one.row] * rating.real / branches.rating[one.row]
        loading = np.nan_to_num(abs(current if network.limits_current else power) / limit)
        costs = (power @ (point.node_price[nodes] @ (1, -1j))).real + loading @ flow_prices[branch]
        slopes[k] = (costs[1] - costs[0]) / (2 * DIFFERENCE_STEPS[0])
    return slopes
