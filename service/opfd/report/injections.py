"""What the devices and sources inject in a solution."""

import numpy as np

from opfd.arrays import Floats
from opfd.grid.units import HasInjections, Units
from opfd.solver.problem import HIGH, LOW, P, Q, Solution


def injected(network: HasInjections, units: Units, base_kva: float, solution: Solution) -> tuple[Floats, Floats]:
    """The kW and kvar of the devices and then the sources."""
    devices, count = network.devices, len(network.devices.ids) + len(network.sources.ids)
    p, q = solution.power[:, P] * base_kva, solution.power[:, Q] * base_kva
    if len(p) > count:
        on_grid = units.node < units.grid_nodes
        p, q = (np.bincount(units.owner, power * on_grid, count).astype(float) for power in (p, q))
    live = units.live[: len(devices.ids)]
    for row, (other, factor, _) in devices.transfers.items():
        p[other] += factor * p[row] * (units.node[row] != units.node[other]) * live[other]
    for power, box in ((p, devices.p_range), (q, devices.q_range)):  # undo the rounding of the change of units
        own = power[: len(live)]
        np.maximum(own, box[:, LOW], out=own, where=live)
        np.minimum(own, box[:, HIGH], out=own, where=live)
    return p + 0.0, q + 0.0  # no −0.0
