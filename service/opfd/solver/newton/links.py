"""What a unit that injects at a second node adds to each part of a Newton step. Most grids have none.

With D = diag(by_p, by_q), the unit answers to the price y_own + D y_other, and its give G enters N as

    [  G     G D  ]
    [ D G   D G D ]
"""

from opfd.compiled import in_place
from opfd.solver.newton.blocks import Records
from opfd.solver.newton.units import answer_to, give_in_p_and_q, into_frame, out_of_frame


@in_place
def evaluate_links(links: Records, units: Records, state: Records, residual: Records) -> None:
    for k in range(len(links)):
        link = links[k]
        unit, price, r = units[link.unit], state[link.node], residual[link.node]
        r.p -= link.by_p * unit.p
        r.q -= link.by_q * unit.q
        unit.gradient_p -= link.by_p * price.p
        unit.gradient_q -= link.by_q * price.q


@in_place
def assemble_links(links: Records, units: Records, blocks: Records) -> None:
    for k in range(len(links)):
        link = links[k]
        unit, other, between = units[link.unit], blocks[link.node], blocks[link.block]
        pp, pq, qq = give_in_p_and_q(unit)
        other.pp -= link.by_p * pp * link.by_p
        other.pq -= link.by_p * pq * link.by_q
        other.qq -= link.by_q * qq * link.by_q
        own_first = unit.node < link.node  # the rows of `between` are those of the node that is eliminated first
        between.pp -= pp * link.by_p
        between.pq -= pq * (link.by_q if own_first else link.by_p)
        between.qp -= pq * (link.by_p if own_first else link.by_q)
        between.qq -= qq * link.by_q


@in_place
def push_links(links: Records, units: Records, step: Records) -> None:
    for k in range(len(links)):
        link = links[k]
        unit = units[link.unit]
        p, q = out_of_frame(unit, unit.d_along, unit.d_across)
        step[link.node].p += link.by_p * p
        step[link.node].q += link.by_q * q


@in_place
def expand_links(links: Records, units: Records, step: Records) -> None:
    for k in range(len(links)):
        link = links[k]
        unit = units[link.unit]
        along, across = into_frame(unit, link.by_p * step[link.node].p, link.by_q * step[link.node].q)
        along, across = answer_to(unit, along, across)
        unit.d_along += along
        unit.d_across += across
