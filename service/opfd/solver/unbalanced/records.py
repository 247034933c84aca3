"""The nodes, ports and currents of an unbalanced grid while it is solved. Its rows stand in this order:

2i, 2i + 1      port i's least and greatest voltage
…               one per current
"""

from typing import NamedTuple

from opfd.solver.newton.blocks import Records
from opfd.solver.newton.model import record
from opfd.solver.newton.ordering import Counts

NODE = record(
    own="c16",
    v_hold="f8",  # these six as in a balanced grid
    a_hold="f8",
    size="f8",
    noise="f8",
    gradient_noise="f8",
    stiffness="f8",
)

COUPLING = record(near_by_far="c16", far_by_near="c16")  # one per block above the diagonal, whose row is `near`

ENTRY = record(by="c16", weight="f8", node="u4")  # of a form, in the order of elimination; `weight` is its node's

# A form has the entries from `first` up to `end`, and a block for each entry with itself and each later one.
PORT = record(
    voltage="c16",  # u at the iterate
    price="c16",  # π: the Lagrangian has the term dot(π, S / u)
    draw="c16",  # K = S / |u|², so that S / u = K conj(u)
    slope="c16",  # |u|² K′, by |u|²
    curve="c16",  # |u|⁴ K″
    no_load="c16",
    size="f8",  # |u|
    v_min="f8",
    v_max="f8",
    first="u4",
    end="u4",
    first_block="u4",
)

CURRENT = record(
    outward="c16",  # the row's gradient by the form, which is scaled to be 1 at the limit
    first="u4",
    end="u4",
    first_block="u4",
    is_near="?",  # until the current has once come near its limit, the steps take the row for a constant
)

RATIO = record(above="c16", below="c16")  # for the last entries, whose `by` is the ratio's slope at the iterate

LOAD = record(
    power="c16",
    scale="f8",
    p_exponent="f8",
    q_exponent="f8",
    low="f8",
    least="f8",
    most="f8",
    at_least="f8",  # the current there, as a share of that at 1 pu
    above_most="f8",  # the admittance, likewise
    port="u4",
    piece="i4",
)

FEED = record(share="f8", port="u4", node="u4", first_block="u4")  # a block for each of the port's entries


class Unbalanced(NamedTuple):
    """Model.network"""

    couplings: Records
    entries: Records
    blocks: Counts
    ports: Records
    loads: Records
    feeds: Records
    currents: Records
    ratios: Records
