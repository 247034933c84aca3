"""The welfare gained by a step of each tap, from the multipliers of one solve.

At an optimum that is the slope of the Lagrangian, with the voltages as they are. Only the transformer's own terms of it
change: the power that it takes at each end, at the price there, and its loading, at the price of its limit.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from opfd.arrays import Complexes, Floats, Indices
from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit
from opfd.grid.unbalanced.feeder import Feeder, Transformer
from opfd.grid.unbalanced.primitives import limb_primitives
from opfd.solver.problem import FROM, TO, Solution, split_prices
from opfd.solver.unbalanced.equations import NEAR

if TYPE_CHECKING:
    from opfd.grid.unbalanced.per_unit import FeederPerUnit

TRACE = 1e-4  # of a step
_EITHER_WAY = np.array([TRACE, -TRACE])


def _per_step(values: Complexes | Floats, step: int) -> Complexes | Floats:
    below, above = max(step - 1, 0), min(step + 1, len(values) - 1)
    return (values[above] - values[below]) / max(above - below, 1)  # type: ignore[no-any-return]


def network_slopes(network: Network, grid: PerUnit, positions: Indices, point: Solution) -> Floats:
    branches, solved, slopes = network.branches, grid.topology.solved, np.zeros(len(positions))
    flow_prices = split_prices(grid.problem, point.limit_price).flow * grid.base_kva
    for k, one in enumerate(network.tap_changers):
        branch, step = int(solved.searchsorted(one.row)), int(positions[k]) - one.lowest
        if one.sections is None or branch == len(solved) or solved[branch] != one.row:
            continue
        ratio, z, shunt, rating = (
            own[step] + np.multiply.outer(_EITHER_WAY, _per_step(own, step)) for own in one.sections
        )
        nodes = grid.problem.ends[branch]
        volts = point.vm[nodes] * np.exp(1j * point.va[nodes])
        inner = volts[FROM] / ratio
        at_from = ((inner - volts[TO]) / z[:, FROM] + shunt[:, FROM] * inner) / ratio.conj()
        current = np.c_[at_from, (volts[TO] - inner) / z[:, TO] + shunt[:, TO] * volts[TO]]
        power, limit = volts * current.conj(), branches.limit[one.row] * rating.real / branches.rating[one.row]
        loading = np.nan_to_num(abs(current if network.limits_current else power) / limit)
        costs = (power @ (point.node_price[nodes] @ (1, -1j))).real + loading @ flow_prices[branch]
        slopes[k] = (costs[1] - costs[0]) / (2 * TRACE)
    return slopes


def feeder_slopes(feeder: Feeder, grid: "FeederPerUnit", positions: Indices, point: Solution) -> Floats:
    circuit, poles, volts = grid.idle.circuit, grid.idle.circuit.poles, grid.volts(point)
    node_prices, amperes = grid.current_prices(point), circuit.pole_currents(volts)
    pole_prices = np.zeros(len(amperes))
    pole_prices[grid.limits.poles] = split_prices(grid.problem, point.limit_price).flow[: len(grid.limits.poles), 0]
    pole_prices *= grid.base_kva * (abs(amperes) > NEAR * poles.i_max_a)  # further off, a limit is in no gradient
    outward = np.nan_to_num(pole_prices * amperes / abs(amperes) / poles.i_max_a)
    slopes = np.zeros(len(positions))
    for k, one in enumerate(feeder.tap_changers):
        transformer, by = feeder.transformers[one.row], _per_step(one.ratios, int(positions[k]) - one.lowest)
        ends = np.array(
            [
                [(w, winding.bus, node) for node in np.ravel(winding.coils)]
                for w, winding in enumerate(transformer.windings)
            ]
        )
        side, bus, number = ends.reshape(len(ends), -1, 2, 3).swapaxes(0, 1).reshape(-1, 2 * len(ends), 3).T
        nodes = circuit.node_of(bus, number)
        parts = limb_primitives([_tapped(transformer, one.winding, float(trace * by)) for trace in _EITHER_WAY])
        above, below = sum(part.matrix() for part in parts) @ volts[nodes]
        change = (above - below) / (2 * TRACE)
        slopes[k] = -(node_prices[nodes] * change).real.sum() / 1e3
        for pole in (poles.element == len(feeder.lines) + one.row).nonzero()[0]:
            through = change[(side == poles.side[pole]) & (number == poles.number[pole])].sum()
            slopes[k] -= (outward[pole].conjugate() * through).real
    return slopes


def _tapped(transformer: Transformer, winding: int, by: float) -> Transformer:
    windings = [replace(one, tap=one.tap + by * (w == winding)) for w, one in enumerate(transformer.windings)]
    return replace(transformer, windings=windings)
