"""Measures the largest voltage step, the largest swing from the flat start and the largest price, in polar voltages."""

import math

from opfd.jit.compiled import implements
from opfd.jit.simd import larger
from opfd.solver.balanced.records import Balanced
from opfd.solver.newton import network
from opfd.solver.newton.model import Model


@implements(network.largest_voltage_step, Balanced)
def largest_voltage_step(model: Model) -> float:
    share = 0.0
    for i in range(len(model.state)):
        share = larger(share, abs(model.step[i].v) / model.state[i].v)
    return share


@implements(network.voltage_swing, Balanced)
def voltage_swing(model: Model) -> float:
    swing = 0.0
    for i in range(len(model.state)):
        node, x = model.nodes[i], model.state[i]
        swing = larger(swing, abs(x.v - node.v_start) + abs(x.a - node.a_start))
    return swing


@implements(network.largest_price, Balanced)
def largest_price(model: Model) -> float:
    most = 0.0
    for i in range(len(model.step)):
        most = larger(most, model.step[i].p ** 2 + model.step[i].q ** 2)
    return math.sqrt(most)
