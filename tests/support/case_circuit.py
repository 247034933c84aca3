"""The tables of a MATPOWER case, or those that pandapower builds for `runopp`, as a circuit for Ipopt."""

import cmath
import math
from functools import partial

from tests.support.circuit import Branch, Circuit, Node, Unit
from tests.support.contract import Capability

BASE_MVA = 100.0
NO_LIMIT_MW = 1e8  # pandapower writes 1e9 for none


def circuit_of_case(case, limits_current=False):
    """For polynomial costs of P. Powers are in MW, welfare is minus the cost, and the angles start as in the case."""
    circuit, node_of, rebase = Circuit(BASE_MVA, limits_current), {}, BASE_MVA / case["baseMVA"]
    for number, kind, p, q, g, b, _, _, degrees, _, _, v_max, v_min in case["bus"][:, :13].tolist():
        if kind != 4:
            node_of[number] = len(circuit.nodes)
            band = (v_min, v_max) if v_max - v_min > 1e-8 else (v_max, v_max)
            demand = complex(p, q) / BASE_MVA, complex(g, -b) / BASE_MVA
            circuit.nodes.append(Node(*band, math.radians(degrees), kind == 3, *demand))
    leaks = case.get("branch_g", [0.0] * len(case["branch"]))
    for row, g in zip(case["branch"][:, :13].real.tolist(), leaks, strict=True):
        first, second, r, x, b, mva, _, _, tap, shift, on, *angles = row
        if on and first in node_of and second in node_of:
            two_port = complex(r, x) * rebase, complex(g, b) / 2 / rebase, cmath.rect(tap or 1, math.radians(shift))
            limits = [mva / BASE_MVA if mva > 0 else math.inf] * 2
            limits += map(math.radians, angles) if any(angles) and angles != [-360, 360] else ()
            circuit.branches.append(Branch(node_of[first], node_of[second], *two_port, *limits))
    for row, (generator, cost) in enumerate(zip(case["gen"].tolist(), case["gencost"].tolist(), strict=True)):
        bus, _, _, q_max, q_min, _, _, on, p_max, p_min = generator[:10]
        if on > 0 and bus in node_of:
            able = Capability(*(x if abs(x) < NO_LIMIT_MW else x * math.inf for x in (p_min, p_max, q_min, q_max)))
            worth = partial(_less_cost, cost[4 : 4 + int(cost[3])])
            circuit.units.append(Unit("devices", str(row), node_of[bus], able, worth))
    return circuit


def _less_cost(terms, p, q, log):
    return -sum(term * p**power for power, term in enumerate(reversed(terms)))
