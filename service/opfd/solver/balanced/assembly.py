"""The Newton system of the barrier subproblem, condensed to one 4×4 block a node.

With x the voltages and angles, u the units' powers, y the balance's multipliers, z the rows' and σ = 1/ρ:

    [ H_x    0     Jᵀ    G_xᵀ      ] [dx]       [ ∇_x L                          ]
    [  0    H_u   −1     G_uᵀ      ] [du]  = −  [ ∇_u L                          ]
    [  J    −1    −σ      0        ] [dy]       [ c − σ (y − λ)                  ]
    [ G_x   G_u    0   −(s/z + σ)  ] [dz]       [ g − σ (z − λ) + target / z     ]

The last line gives dz = push + gain · dg, and the second then du = give · (dy − ∇_u L − G_uᵀ push). What is left
has the pattern of the grid. The penalty never appears as ρ JᵀJ, which would square the condition number.
"""

from opfd.jit.compiled import implements, in_place
from opfd.jit.simd import clear
from opfd.solver.balanced.branch_limits import assemble_limits, expand_limits, push_limits
from opfd.solver.balanced.equations import priced_cross
from opfd.solver.balanced.records import Balanced
from opfd.solver.newton import network
from opfd.solver.newton.blocks import Records
from opfd.solver.newton.model import Model
from opfd.solver.newton.phasors import dot, times
from opfd.solver.newton.units import expand_units


@in_place
def _assemble_nodes(model: Model, shift: float) -> None:
    """Fill each node's diagonal block.

    The block follows from the sums in `drawn`: subtracting the node's `own` term from them leaves the cross terms.
    """
    gain, give = model.rows.gain, model.control[0].balance_give
    for i in range(len(model.nodes)):
        node, x, drawn, block = model.nodes[i], model.state[i], model.network.drawn[i], model.blocks[i]
        v, own, curvature = x.v, times(node.own, x.v), 2 * dot(node.own, complex(x.p, x.q))
        block.vv, block.va = curvature + gain[2 * i] + gain[2 * i + 1] + shift + node.v_hold, drawn.a
        block.aa = (curvature * v - drawn.v) * v + shift + node.a_hold
        block.vp, block.vq = drawn.p + own.real, drawn.q + own.imag
        block.ap, block.aq = (own.imag - drawn.q) * v, (drawn.p - own.real) * v
        block.pp, block.pq, block.qq = -give * node.size, 0.0, -give * node.size
        block.av = block.pv = block.pa = block.qv = block.qa = block.qp = 0.0


@in_place
def _assemble_branches(branches: Records, state: Records, blocks: Records) -> None:
    """Add each branch's derivatives to the off-diagonal block between its two nodes."""
    for k in range(len(branches)):
        b = branches[k]
        v, w, priced = state[b.near].v, state[b.far].v, priced_cross(b, state[b.near], state[b.far])
        of_near, of_far = times(b.near_cross, v), times(b.far_cross, w)  # each end's power, by the other's voltage
        between = blocks[b.block]  # rows are the near node's, columns the far node's
        between.vv += priced.real
        between.va += priced.imag * w
        between.vp += of_far.real
        between.vq += of_far.imag
        between.av -= priced.imag * v
        between.aa += priced.real * v * w
        between.ap += of_far.imag * v
        between.aq -= of_far.real * v
        between.pv += of_near.real
        between.pa += of_near.imag * w
        between.qv += of_near.imag
        between.qa -= of_near.real * w


@implements(network.assemble_network, Balanced)
def assemble_network(model: Model, shift: float) -> None:
    _assemble_nodes(model, shift)
    for i in range(len(model.nodes), len(model.blocks)):
        clear(model.blocks[i])
    _assemble_branches(model.network.branches, model.state, model.blocks)
    assemble_limits(model)


@implements(network.push_rows, Balanced)
def push_rows(model: Model) -> None:
    push, step = model.rows.push, model.step
    for i in range(len(model.nodes)):
        step[i].v += push[2 * i] - push[2 * i + 1]
    push_limits(model.network, push, step)


@implements(network.expand_step, Balanced)
def expand_step(model: Model) -> None:
    change, step = model.rows.d_dual, model.step
    for i in range(len(model.nodes)):
        change[2 * i], change[2 * i + 1] = -step[i].v, step[i].v
    expand_limits(model.network, step, change)
    expand_units(model.units, model.sides, step, change)
