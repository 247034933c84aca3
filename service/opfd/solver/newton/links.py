"""The terms that links add to a Newton step. A link lets a unit inject at a second node, and most grids have none.

The unit injects D (p, q) there, and responds to the price y_own + Dᵀ y_other. Its give G enters N as

    [  G     G Dᵀ  ]        D = [  by_p     0   ]
    [ D G   D G Dᵀ ]            [ across   by_q ]
"""

from opfd.jit.compiled import in_place
from opfd.solver.newton.blocks import Records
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


@in_place
def assemble_links(links: Records, units: Records, blocks: Records) -> None:
    """Add each linked unit's give to the second node's block, and to the block between the two nodes."""
    for k in range(len(links)):
        link = links[k]
        unit, other, between = units[link.unit], blocks[link.node], blocks[link.block]
        pp, pq, qq = give_in_p_and_q(unit)
        p_by_p, p_by_q = pp * link.by_p, pp * link.across + pq * link.by_q  # G Dᵀ
        q_by_p, q_by_q = pq * link.by_p, pq * link.across + qq * link.by_q
        other.pp -= link.by_p * p_by_p
        other.pq -= link.by_p * p_by_q
        other.qq -= link.across * p_by_q + link.by_q * q_by_q
        own_first = unit.node < link.node  # the rows of `between` are those of the node that is eliminated first
        between.pp -= p_by_p
        between.pq -= p_by_q if own_first else q_by_p
        between.qp -= q_by_p if own_first else p_by_q
        between.qq -= q_by_q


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
