"""The records of an unbalanced grid's nodes, ports and currents during a solve. The limits' rows are in this order:

2i, 2i + 1      port i's least and greatest voltage
…               one per current
"""

from typing import NamedTuple

from opfd.solver.newton.blocks import Records
from opfd.solver.newton.model import record
from opfd.solver.newton.ordering import Counts

NODE = record(
    own="c16",
    v_hold="f8",  # this field and the next five are as in balanced/records.py
    a_hold="f8",
    size="f8",
    noise="f8",
    gradient_noise="f8",
    stiffness="f8",
)

# The admittances between two nodes. There is one record for each block above the diagonal, whose row is `near`.
COUPLING = record(near_by_far="c16", far_by_near="c16")

# One term of a form. A form's entries are in the order of elimination, and `weight` is that of the entry's node.
ENTRY = record(by="c16", weight="f8", node="u4")

# A form has the entries from `first` up to `end`, and a block for each entry with itself and each later one.
PORT = record(
    voltage="c16",  # u at the iterate
    price="c16",  # π: the Lagrangian has the term dot(π, S / u)
    draw="c16",  # K = S / |u|², so that S / u = K conj(u)
    slope="c16",  # |u|² K′, where K′ is the derivative with respect to |u|²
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
    outward="c16",  # the row's gradient with respect to the form, which is scaled to be 1 at the limit
    first="u4",
    end="u4",
    first_block="u4",
    is_near="?",  # whether the current has ever come near its limit; until then the steps treat the row as constant
)

# The coefficients of a ratio's numerator and denominator. They belong to the last entries, whose `by` holds the ratio's
# slope at the iterate.
RATIO = record(above="c16", below="c16")

LOAD = record(
    power="c16",
    scale="f8",
    p_exponent="f8",
    q_exponent="f8",
    low="f8",  # the three voltages at which the model changes, as in grid.unbalanced.feeder.LoadModel
    least="f8",
    most="f8",
    at_least="f8",  # the current at the voltage `least`, as a share of that at 1 pu
    above_most="f8",  # the admittance above the voltage `most`, as a share of that at 1 pu
    port="u4",
    piece="i4",
)

# A device's connection to a port. It has a block for each of the port's entries.
FEED = record(share="f8", port="u4", node="u4", first_block="u4")


class Unbalanced(NamedTuple):
    """The `Model.network` of an unbalanced grid."""

    couplings: Records
    entries: Records
    blocks: Counts
    ports: Records
    loads: Records
    feeds: Records
    currents: Records
    ratios: Records
