"""Sources: their voltages at 1 pu, and the impedance behind them."""

import math

import numpy as np

from opfd.arrays import Complexes, Flags
from opfd.formats.snapshot.columns import Ids, Table
from opfd.formats.snapshot.unbalanced.conductors import Conductors
from opfd.formats.snapshot.unbalanced.elements import (
    Element,
    MiswiredError,
    bus_row,
    check_sequences,
    from_sequences,
    impedance_matrix,
    not_both,
)
from opfd.grid.unbalanced.feeder import EARTH, End, Source

ANGLES_DEG = (0.0, -120.0, 120.0)

_PHASES = (1, 2, 3)
_SEQUENCES = ("r_ohm", "x_ohm", "r0_ohm", "x0_ohm")


def is_ideal(table: Table) -> Flags:
    """Return which sources have neither an impedance nor `ports`, and so hold all three phase voltages of their bus."""
    others = zip(*map(table.values, (*_SEQUENCES, "r_matrix_ohm", "ports")), strict=True)
    return np.array([not any(values) for values in others], np.bool_)


def bring_source(conductors: Conductors, buses: Ids, source: Element) -> None:
    """Register the conductors and the star point that a source brings to its buses."""
    conductors.fed.add(source["bus"])
    if source["ports"] is None:
        if source["star_bus"] is not None:
            raise MiswiredError("star_bus is used only with ports. Add ports, or leave star_bus out.", "star_bus")
        conductors.bring(source["bus"], _PHASES)
        conductors.stars.add(source["bus"])
    else:
        for end in _ends(buses, source):
            conductors.bring(end.bus, end.nodes, by_hand=True)


def wire_source(conductors: Conductors, buses: Ids, source: Element) -> Source:
    """Return the model of a source at 1 pu. Raises MiswiredError."""
    bus = source["bus"]
    live, star = _ends(buses, source) if source["ports"] else (End(bus, _PHASES), End(bus, (conductors.star(bus),) * 3))
    size = len(live.nodes)
    angles = source["angles_deg"] or ANGLES_DEG[:size]
    if len(angles) != size:
        raise MiswiredError(f"The source has {size} ports. Give angles_deg an angle for each.", "angles_deg")
    kv = (source["rated_kv"] or conductors.buses[bus]["vn_kv"] / math.sqrt(3)) * np.exp(1j * np.radians(angles))
    impedance = _impedance(source, size)
    return Source(bus, live.nodes, kv, impedance if impedance.any() else None, star if any(star.nodes) else None)


def _ends(buses: Ids, source: Element) -> tuple[End, End]:
    """Return the phase end and the star end of a source that gives `ports`."""
    bus = source["bus"]
    star_bus = bus if source["star_bus"] is None else bus_row(buses, source["star_bus"], "star_bus")
    first, second = zip(*source["ports"], strict=True)
    if EARTH in first or len(set(first)) < len(first):
        raise MiswiredError("Each of the ports must begin at a different node, which is not the earth.", "ports")
    return End(bus, first), End(star_bus, second)


def _impedance(source: Element, size: int) -> Complexes:
    if source["r_matrix_ohm"] is not None or source["x_matrix_ohm"] is not None:
        not_both(source, "r_matrix_ohm", *_SEQUENCES)
        return impedance_matrix(source, size, symmetric=False)  # a machine's negative sequence is not its positive
    r, x, r0, x0 = (source[field] for field in _SEQUENCES)
    positive = complex(r or 0, x or 0)
    zero = complex(positive.real if r0 is None else r0, positive.imag if x0 is None else x0)
    check_sequences(positive, zero)
    if positive and size > 3:
        raise MiswiredError(
            f"Sequence impedances describe at most three ports, not {size}. Give r_matrix_ohm and x_matrix_ohm.",
            "ports",
        )
    return from_sequences(positive, zero, size)
