"""The terms that links add to a Newton step. A link lets a unit inject at a second node, and most grids have none.

The unit injects D (p, q) there, and responds to the price y_own + Dᵀ y_other. Its give G enters N as

    [  G     G Dᵀ  ]        D = [  by_p     0   ]
    [ D G   D G Dᵀ ]            [ across   by_q ]

A unit may have two links, as a battery has to its site and to its ledger. D₁ G D₂ᵀ then joins their two nodes.
"""

from opfd.jit.compiled import formula, in_place
from opfd.solver.newton.blocks import Record, Records
from opfd.solver.newton.model import NOWHERE
from opfd.solver.newton.units import answer_to, give_in_p_and_q, into_frame, out_of_frame


@in_place
def evaluate_links(links: Records, units: Records, state: Records, residual: Records) -> None:
    """Add each link's injection to the second node's balance, and that node's price to the unit's gradient."""
    for k in range(len(links)):
        link = links[k]
        unit, price, r = units[link.unit], state[link.node], residual[link.node]
        r.p -= link.by_p * unit.p
        r.q -= link.by_q * unit.q + link.across * unit.p
        unit.gradient_p -= link.by_p * price.p + link.across * price.q
        unit.gradient_q -= link.by_q * price.q


@formula
def _join(block: Record, is_upright: bool, pp: float, pq: float, qp: float, qq: float) -> None:
    """Subtract a 2×2 matrix from the block between two nodes, whose rows are those of the node eliminated first."""
    block.pp -= pp
    block.pq -= pq if is_upright else qp
    block.qp -= qp if is_upright else pq
    block.qq -= qq


@in_place
def assemble_links(links: Records, units: Records, blocks: Records) -> None:
    """Add each linked unit's give to the second node's block, and to the blocks between its nodes."""
    for k in range(len(links)):
        link = links[k]
        unit, other = units[link.unit], blocks[link.node]
        pp, pq, qq = give_in_p_and_q(unit)
        p_by_p, p_by_q = pp * link.by_p, pp * link.across + pq * link.by_q  # G Dᵀ
        q_by_p, q_by_q = pq * link.by_p, pq * link.across + qq * link.by_q
        other.pp -= link.by_p * p_by_p
        other.pq -= link.by_p * p_by_q
        other.qq -= link.across * p_by_q + link.by_q * q_by_q
        _join(blocks[link.block], unit.node < link.node, p_by_p, p_by_q, q_by_p, q_by_q)
        if link.earlier != NOWHERE:
            first = links[link.earlier]
            qp, qq = first.across * p_by_p + first.by_q * q_by_p, first.across * p_by_q + first.by_q * q_by_q
            _join(blocks[link.shared_block], first.node < link.node, first.by_p * p_by_p, first.by_p * p_by_q, qp, qq)


@in_place
def push_links(links: Records, units: Records, step: Records) -> None:
    """Add each linked unit's move at unchanged prices to the second node's right-hand side."""
    for k in range(len(links)):
        link = links[k]
        unit = units[link.unit]
        p, q = out_of_frame(unit, unit.d_along, unit.d_across)
        step[link.node].p += link.by_p * p
        step[link.node].q += link.by_q * q + link.across * p


@in_place
def expand_links(links: Records, units: Records, step: Records) -> None:
    """Add each linked unit's response to the second node's change of price to the unit's step."""
    for k in range(len(links)):
        link = links[k]
        unit = units[link.unit]
        price = step[link.node]
        along, across = into_frame(unit, link.by_p * price.p + link.across * price.q, link.by_q * price.q)
        along, across = answer_to(unit, along, across)
        unit.d_along += along
        unit.d_across += across
