"""Lines and switches, conductor by conductor."""

import numpy as np

from opfd.arrays import Complexes
from opfd.formats.snapshot.unbalanced.conductors import Conductors
from opfd.formats.snapshot.unbalanced.elements import (
    NEUTRAL,
    NODE_OF,
    Element,
    MiswiredError,
    check_sequences,
    from_sequences,
    impedance_matrix,
    matrix,
    not_both,
)
from opfd.grid.unbalanced.feeder import End, Line

_LEAST_NEUTRAL = 1e-6  # of a phase's impedance, for a line whose two sequences are the same


def bring_line(conductors: Conductors, line: Element) -> None:
    """Register the conductors that a line brings to its buses. Raises MiswiredError."""
    not_both(line, "from_nodes", "phases")
    not_both(line, "r_matrix_ohm", "r0_ohm", "x0_ohm", "b0_us")
    buses, by_hand = (line["from_bus"], line["to_bus"]), line["from_nodes"] is not None
    if line["to_nodes"] is not None and len(line["to_nodes"]) != len(line["from_nodes"] or ()):
        raise MiswiredError(
            "to_nodes and from_nodes differ in length. Give both a node for each conductor.", "to_nodes"
        )
    nodes = _typed_nodes(line)
    if buses[0] == buses[1] and by_hand and line["to_nodes"] is None:
        raise MiswiredError("from_bus and to_bus are the same bus. Connect two buses, or give to_nodes.", "to_bus")
    for bus, own in zip(buses, nodes, strict=True):
        conductors.bring(bus, own, by_hand=by_hand)
    conductors.joined.append(buses)
    if NEUTRAL in nodes[0] and NEUTRAL in nodes[1]:
        conductors.neutral_wires.append(buses)
    elif line["r_matrix_ohm"] is None and not by_hand:
        conductors.share_neutral.append(buses)


def bring_switch(conductors: Conductors, switch: Element) -> None:
    """Register the conductors that a switch brings to its buses, or shares between them."""
    buses = switch["from_bus"], switch["to_bus"]
    conductors.joined.append(buses)
    if switch["phases"] is None:
        conductors.share_all.append(buses)
        return
    for bus in buses:
        conductors.bring(bus, _lettered(switch["phases"]))
    if "n" in switch["phases"]:
        conductors.neutral_wires.append(buses)


def wire_switch(conductors: Conductors, switch: Element) -> Line:
    """Return a switch as a line with no impedance."""
    phases = switch["phases"]
    nodes = _lettered(phases) if phases else tuple(sorted(conductors.nodes[switch["from_bus"]])) or _lettered("abc")
    ends = End(switch["from_bus"], nodes), End(switch["to_bus"], nodes)
    return Line(switch["id"], ends, np.zeros((len(nodes), len(nodes)), np.complex128), is_listed=False)


def wire_line(conductors: Conductors, why: str, line: Element) -> Line:
    """Return the model of a line. `why` is the sentence for error messages that says why the grid is unbalanced."""
    start, end = _typed_nodes(line)
    phases = len(start)
    if "n" in (line["phases"] or ""):
        conductors.check_neutral(line["from_bus"], "phases")
        phases -= 1
    if line["r_matrix_ohm"] is not None or line["x_matrix_ohm"] is not None:
        impedance = impedance_matrix(line, len(start), symmetric=line["from_nodes"] is None)
    else:
        if line["from_nodes"] is None and conductors.neutral(line["from_bus"]) == NEUTRAL:
            start = end = (*start[:phases], NEUTRAL)
        impedance = _of_sequences(line, phases, len(start), why)
    ends = (
        End(line["from_bus"], start, _open(line, "from_open", len(start))),
        End(line["to_bus"], end, _open(line, "to_open", len(start))),
    )
    return Line(line["id"], ends, impedance, _shunt(line, phases, len(start)), is_listed=line["listed"])


def _lettered(phases: str) -> tuple[int, ...]:
    return tuple(NODE_OF[letter] for letter in phases)


def _typed_nodes(line: Element) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the nodes at both ends of a line, as the snapshot gives them by number or by phase."""
    start = tuple(line["from_nodes"] or _lettered(line["phases"] or "abc"))
    return start, tuple(line["to_nodes"] or start)


def _of_sequences(line: Element, phases: int, size: int, why: str) -> Complexes:
    """Return a line's impedance matrix from its sequence impedances.

    With a neutral conductor, each phase gets Z₁ and the neutral gets (Z₀ − Z₁) / 3. That gives the same voltages
    between phase and neutral.
    """
    positive = complex(line["r_ohm"], line["x_ohm"])
    missing = [field for field in ("r0_ohm", "x0_ohm") if line[field] is None]
    if missing and positive:
        raise MiswiredError(
            f"The line has no {' and no '.join(missing)}, and a guess would hide the neutral's voltage rise. Give its "
            f"zero sequence, or phases with r_matrix_ohm and x_matrix_ohm. {why}",
            missing[0],
        )
    zero = complex(line["r0_ohm"] or 0, line["x0_ohm"] or 0)
    check_sequences(positive, zero)
    if phases > 3:
        raise MiswiredError(
            f"Sequence impedances describe at most three conductors, not {phases}. Give r_matrix_ohm and x_matrix_ohm.",
            "from_nodes",
        )
    if size == phases:
        return from_sequences(positive, zero, size)
    neutral = max((zero - positive) / 3, _LEAST_NEUTRAL * positive, key=abs)
    return np.diag(np.array([*[positive] * phases, neutral]))


def _shunt(line: Element, phases: int, size: int) -> Complexes | None:
    """Return a line's shunt admittance matrix in siemens, or None if it has none."""
    if line["b_matrix_us"] is None and not (line["g_us"] or line["b_us"] or line["b0_us"]):
        return None
    shunt = np.zeros((size, size), np.complex128)
    zero = line["b_us"] if line["b0_us"] is None else line["b0_us"]
    shunt[:phases, :phases] = from_sequences(complex(line["g_us"], line["b_us"]), complex(line["g_us"], zero), phases)
    if line["b_matrix_us"] is not None:
        shunt.imag = matrix(line, "b_matrix_us", size)
    return 1e-6 * shunt


def _open(line: Element, field: str, size: int) -> tuple[int, ...]:
    """Return the conductors that are open at one end of a line, counted from 0."""
    if line[field] is None:
        return ()
    if max(line[field]) > size:
        raise MiswiredError(f"{field} has conductor {max(line[field])}. Count them from 1 to {size}.", field)
    return tuple(sorted({conductor - 1 for conductor in line[field]}))
