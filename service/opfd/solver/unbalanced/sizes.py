"""Measures the size of a step, of the voltages' swing from no load, and of a price.

All three are taken at the ports, because a neutral's own voltage is near zero and gives no scale.
"""

import math

from opfd.jit.compiled import implements
from opfd.jit.simd import larger
from opfd.solver.newton import network
from opfd.solver.newton.model import Model
from opfd.solver.newton.phasors import dot, magnitude
from opfd.solver.unbalanced.equations import price_at, value_of
from opfd.solver.unbalanced.records import Unbalanced


@implements(network.largest_voltage_step, Unbalanced)
def largest_voltage_step(model: Model) -> float:
    grid, square = model.network, 0.0
    for i in range(len(grid.ports)):
        step = value_of(grid.ports[i], grid.entries, model.step)
        square = larger(square, dot(step, step) / grid.ports[i].size ** 2)
    return math.sqrt(square)


@implements(network.voltage_swing, Unbalanced)
def voltage_swing(model: Model) -> float:
    grid, swing = model.network, 0.0
    for i in range(len(grid.ports)):
        port = grid.ports[i]
        swing = larger(swing, magnitude(value_of(port, grid.entries, model.state) - port.no_load))
    return swing


@implements(network.largest_price, Unbalanced)
def largest_price(model: Model) -> float:
    grid, most = model.network, 0.0
    for i in range(len(grid.ports)):
        most = larger(most, magnitude(price_at(grid.ports[i], grid.entries, model.step)) / grid.ports[i].size)
    return most
