"""Where loads, devices and shunts are connected, and how a load varies with its voltage."""

import math

from opfd.formats.snapshot.columns import SNAPSHOT
from opfd.formats.snapshot.unbalanced.conductors import Conductors
from opfd.formats.snapshot.unbalanced.elements import NODE_OF, Element, MiswiredError, not_both, pairs
from opfd.formats.snapshot.unbalanced.wiring import Place, Term
from opfd.grid.unbalanced.feeder import LoadModel
from opfd.grid.unbalanced.sequence_circuits import DELTA
from opfd.wording import quoted

CONSTANT = (Term(1.0, 1.0, LoadModel()),)

_TERM = SNAPSHOT.fields["loads"].inner.fields["voltage_terms"].item


def place_of(conductors: Conductors, element: Element) -> Place:
    """Return the bus, ports and rated voltage of a load, device or shunt. Raises MiswiredError."""
    bus, kv = element["bus"], element["rated_kv"]
    not_both(element, "ports", "phases")
    if element["ports"] is not None:
        if kv is None:
            raise MiswiredError("rated_kv is required with ports. Give the voltage across each port.", "rated_kv")
        return Place(bus, pairs(element["ports"]), kv)

    phases, level = element["phases"] or "abc", conductors.buses[bus]["vn_kv"]
    nodes = _present(conductors, bus, phases)
    if len(nodes) == 2:
        return Place(bus, ((nodes[0], nodes[1]),), kv or level)
    if element["connection"] == "delta" and len(nodes) == 1:
        raise MiswiredError(
            f"A delta connects two or three phases, but phases is '{phases}'. Give two, such as 'ab'.", "phases"
        )
    if element["connection"] == "delta":
        return Place(bus, DELTA, kv or level)
    if conductors.has_return(bus):
        return Place(bus, tuple((node, conductors.neutral(bus)) for node in nodes), kv or level / math.sqrt(3))
    if len(nodes) == 1:
        advice = "Put it between two phases, such as 'ab', or correct the vector_group."
        raise MiswiredError(f"No star point feeds its bus, so phase {phases} has no return path. {advice}", "phases")
    return Place(bus, DELTA, kv * math.sqrt(3) if kv else level)


def _present(conductors: Conductors, bus: int, phases: str) -> list[int]:
    """Return the nodes of `phases`. Raises MiswiredError if the bus lacks one of them.

    A bus with no conductors at all is not an error. It is de-energised, as it would be in a balanced grid.
    """
    there = conductors.nodes[bus]
    missing = [letter for letter in phases if NODE_OF[letter] not in there]
    if missing and there and conductors.is_known:
        has = "".join(letter for letter in "abc" if NODE_OF[letter] in there)
        raise MiswiredError(
            f"No line brings phase {' or '.join(missing)} to bus {quoted(conductors.buses[bus]['id'])}, which has "
            f"{repr(has) if has else 'none of the three'}. Correct phases, here or on the line.",
            "phases",
        )
    return [NODE_OF[letter] for letter in phases]


def terms_of(load: Element) -> tuple[Term, ...]:
    """Return the terms that describe how a load varies with its voltage. The default is constant power."""
    assert _TERM
    if load["voltage_terms"] is None:
        return CONSTANT
    terms = []
    for at, term in enumerate(map(_TERM.inner.filled, load["voltage_terms"])):
        least, most = term["from_pu"], term["to_pu"] or math.inf
        if least > most:
            message = f"from_pu is {least:.12g}, above to_pu of {most:.12g}. Put them in order."
            raise MiswiredError(message, "voltage_terms", at, "from_pu")
        model = LoadModel(term["p_exponent"], term["q_exponent"], term["edge_exponent"], term["low_pu"], least, most)
        terms.append(Term(term["p_share"], term["q_share"], model))
    return tuple(terms)
