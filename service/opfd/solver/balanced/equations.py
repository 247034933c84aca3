"""The AC equations at the iterate: values and first derivatives.

A branch's quantities depend on three variables: the voltage V at this end, the voltage W at the other, and the angle
between them. With conjugated admittances, and cross = mutual · exp(j (φ_own − φ_other)),

    current = own · V + cross · W        conj(I), rotated by φ_own
    power   = V · current                S = E conj(I), into the branch

At the prices y of its two ends, the branch adds to the Lagrangian

    y_near·own_near V² + y_far·own_far W² + Re(priced) V W,     priced = conj(y_near) cross_near + y_far conj(cross_far)
"""

import math

from opfd.jit.compiled import formula, implements, in_place
from opfd.solver.balanced.branch_limits import evaluate_limits
from opfd.solver.balanced.records import Balanced
from opfd.solver.newton import network
from opfd.solver.newton.blocks import Record, Records
from opfd.solver.newton.model import Model
from opfd.solver.newton.phasors import dot, times

SMALL_ANGLE = 0.1  # in radians: up to here the series in `turn_by` is exact to rounding


@formula
def turn_by(angle: float) -> complex:
    """Return exp(j angle). The small angles across most branches use a series, which is far quicker."""
    if abs(angle) > SMALL_ANGLE:
        return complex(math.cos(angle), math.sin(angle))
    x = angle * angle
    cos = 1 + x * (-1 / 2 + x * (1 / 24 + x * (-1 / 720 + x * (1 / 40320))))
    return complex(cos, angle + angle * x * (-1 / 6 + x * (1 / 120 + x * (-1 / 5040 + x * (1 / 362880)))))


@formula
def priced_cross(b: Record, near: Record, far: Record) -> complex:
    """Return a branch's term `priced`, as the module's docstring defines it."""
    return complex(complex(near.p, -near.q) * b.near_cross + complex(far.p, far.q) * b.far_cross.conjugate())


@formula
def _draw(drawn: Record, x: Record, own: complex, cross: complex, priced: complex, w: float) -> None:
    """Add one branch end's current and the slopes of its priced power to its node's sums in `drawn`.

    The own and the cross term nearly cancel, so they are added to each other before they join the node's sum.
    """
    current = times(own, x.v) + times(cross, w)
    by_voltage = 2 * x.v * dot(own, complex(x.p, x.q)) + priced.real * w
    drawn.v += by_voltage
    drawn.a -= priced.imag * w
    drawn.p += current.real
    drawn.q += current.imag


@in_place
def _evaluate_branches(branches: Records, state: Records, drawn: Records) -> None:
    """Update each branch's cross terms at the iterate, and add both of its ends to `drawn`."""
    for k in range(len(branches)):
        b = branches[k]
        near, far = state[b.near], state[b.far]
        turn = turn_by(near.a - far.a)
        near_cross, far_cross = b.near_mutual * turn, b.far_mutual * turn.conjugate()
        b.near_cross, b.far_cross = near_cross, far_cross
        priced = priced_cross(b, near, far)
        _draw(drawn[b.near], near, b.near_own, near_cross, priced, far.v)
        _draw(drawn[b.far], far, b.far_own, far_cross, priced.conjugate(), near.v)


@implements(network.evaluate_network, Balanced)
def evaluate_network(model: Model) -> None:
    rows, drawn = model.rows, model.network.drawn
    for i in range(len(model.nodes)):
        shunt, x, d = model.nodes[i].shunt, model.state[i], drawn[i]
        d.v, d.a, d.p, d.q = 2 * x.v * dot(shunt, complex(x.p, x.q)), 0.0, shunt.real * x.v, shunt.imag * x.v
    _evaluate_branches(model.network.branches, model.state, drawn)
    for i in range(len(model.nodes)):
        node, v, d, r = model.nodes[i], model.state[i].v, drawn[i], model.residual[i]
        r.v, r.a = d.v + (rows.dual[2 * i + 1] - rows.dual[2 * i]), d.a * v
        r.p, r.q = node.load.real + d.p * v, node.load.imag + d.q * v
        rows.value[2 * i], rows.value[2 * i + 1] = node.v_min - v, v - node.v_max
    evaluate_limits(model)
