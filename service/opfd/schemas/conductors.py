"""What a snapshot's tables have for a grid that is solved conductor by conductor.

Letters (`phases`) and nameplates cover most grids. Node numbers (`ports`, `from_nodes`, `windings`) cover any circuit:
1, 2 and 3 are the phases, 4 is a neutral, and 0 is the earth.
"""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from opfd.schemas.fields import NO_UNIT, about
from opfd.schemas.inputs import LARGEST, ByConductor, Strict, limit, name, number

MAX_CONDUCTORS = 64
MAX_NODE = 10**9
MAX_WINDINGS = 16
MAX_TERMS = 8

Node = Annotated[int, Field(ge=0, le=MAX_NODE)]
Pair = Annotated[list[Node], Field(min_length=2, max_length=2)]
Conductor = Annotated[int, Field(ge=1, le=MAX_CONDUCTORS)]
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Matrix = list[Annotated[list[Number], Field(min_length=1, max_length=MAX_CONDUCTORS)]]

Phases = Literal["a", "b", "c", "ab", "bc", "ca", "abc"]
Wires = Literal[Phases, "ac", "n", "an", "bn", "cn", "abn", "bcn", "can", "acn", "abcn"]


def _list(description: str, example: list[Any], unit: str = NO_UNIT, **more: Any) -> Any:
    return about(description, example, unit, **{"default": None, "min_length": 1, "max_length": MAX_CONDUCTORS} | more)


def _kv(description: str, **more: Any) -> Any:
    return number(description, 0.12, "kV", ge=1e-4, le=1e4, **more)


def _ohms(description: str, example: float, **bounds: float) -> Any:
    return number(description, example, "Ω", default=None, **bounds)


def _exponent(description: str, example: float) -> Any:
    return number(description, example, default=0.0, ge=-10, le=10)


class BusConductors(ByConductor):
    unbalance_max_percent: float | None = limit(
        "Most negative- over positive-sequence voltage.", 2, "%", ge=1e-6, le=100
    )
    earthing_ohm: float | None = _ohms("Resistance from the neutral to earth; 0 is solid.", 10, ge=0)
    band_at: Literal["bus", "customers"] | None = about(
        "With `customers`, the band holds only across the loads and devices here.", "customers", default="bus"
    )


class SourceConductors(ByConductor):
    r_ohm: float | None = _ohms("Positive-sequence resistance behind the bus.", 0.4, ge=0)
    x_ohm: float | None = _ohms("Positive-sequence reactance behind the bus.", 4)
    r0_ohm: float | None = _ohms("Zero-sequence resistance; `r_ohm` if not given.", 1.2, ge=0)
    x0_ohm: float | None = _ohms("Zero-sequence reactance; `x_ohm` if not given.", 12)
    r_matrix_ohm: Matrix | None = _list("Resistance by port, in place of the sequences.", [[0.4]], "Ω")
    x_matrix_ohm: Matrix | None = _list("Reactance by port, likewise.", [[4]], "Ω")
    ports: list[Pair] | None = _list("The two nodes of each voltage; by default the phases to neutral.", [[1, 0]])
    star_bus: str | None = name("The bus of each port's second node, if that is another.", "earth-mat", default=None)
    rated_kv: float | None = _kv("What 1 pu is across each port; by default `vn_kv` / √3.", default=None)
    angles_deg: list[Number] | None = _list(
        "Each port's angle, from `va_deg`; by default 0, −120 and 120.", [0, 180], "deg"
    )


class LineConductors(ByConductor):
    replaces: ClassVar = {"r_matrix_ohm": ("r_ohm", "x_ohm")}

    r0_ohm: float | None = _ohms("Zero-sequence resistance of the whole line.", 0.048, ge=0)
    x0_ohm: float | None = _ohms("Zero-sequence reactance of the whole line.", 0.02)
    b0_us: float | None = number("Zero-sequence susceptance; `b_us` if not given.", 9, "µS", default=None)
    phases: Wires | None = about("Its conductors, in the matrices' order; `abc` if not given.", "abcn", default=None)
    r_matrix_ohm: Matrix | None = _list("Resistance by conductor, in place of the sequences.", [[0.2]], "Ω")
    x_matrix_ohm: Matrix | None = _list("Reactance by conductor, likewise.", [[0.08]], "Ω")
    b_matrix_us: Matrix | None = _list("Susceptance by conductor, half at each end.", [[12]], "µS")
    from_nodes: list[Node] | None = _list("Each conductor's node at `from_bus`, in place of `phases`.", [1, 2])
    to_nodes: list[Node] | None = _list("Likewise at `to_bus`; `from_nodes` if not given.", [2, 1])
    from_open: list[Conductor] | None = _list("The conductors, counted from 1, that are open at `from_bus`.", [2])
    to_open: list[Conductor] | None = _list("Likewise at `to_bus`.", [2])
    listed: bool | None = about("Whether the result has a row for it under `lines`.", False, default=True)


class Winding(Strict):
    """One side of a transformer."""

    bus: str = name("The bus that it is connected to.", "pole-7")
    coils: list[Pair] = _list("The two nodes of its coil on each limb of the core.", [[1, 0]], default=...)
    rated_kv: float = _kv("Rated voltage across one coil.")
    r_percent: float | None = number("Its resistance, on `sn_kva`.", 0.6, "%", default=0.0, ge=0, le=1e4)
    ratio: float | None = number("A fixed tap: the factor on `rated_kv`.", 1.025, default=1.0, ge=0.01, le=100)
    i_max_a: float | None = limit("Most current into each coil's first node, at 100% loading.", 3.5, "A", ge=1e-6)


class TransformerConductors(ByConductor):
    replaces: ClassVar = {"windings": ("hv_bus", "lv_bus", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent")}

    vector_group: str | None = about(
        "How the windings are connected; an unbalanced grid needs it.",
        "Dyn11",
        default=None,
        min_length=1,
        max_length=8,
    )
    windings: list[Winding] | None = _list(
        "Its windings coil by coil, in place of the nameplate's buses, voltages and `vector_group`.",
        [{"bus": "mv", "coils": [[1, 0]], "rated_kv": 7.2}, {"bus": "house", "coils": [[1, 2]], "rated_kv": 0.24}],
        min_length=2,
        max_length=MAX_WINDINGS,
    )
    x_percent: list[Number] | None = _list(
        "With `windings`: the reactance between 1 and 2, 1 and 3, … 2 and 3, …, on `sn_kva`.",
        [2.04],
        "%",
        max_length=MAX_WINDINGS * (MAX_WINDINGS - 1) // 2,
    )
    earthing_ppm: float | None = number(
        "A reactance from each coil to earth, so that none floats, in millionths of `sn_kva`.",
        1,
        "ppm",
        default=1.0,
        ge=-1e6,
        le=1e6,
    )


class SwitchConductors(ByConductor):
    phases: Wires | None = about("The conductors that it joins; by default all of its buses'.", "an", default=None)


class Connected(ByConductor):
    phases: Phases | None = about(
        "One phase to neutral, between two, or equal power on all three, which is the default. One element with it "
        "makes the grid unbalanced.",
        "a",
        default=None,
    )
    connection: Literal["wye", "delta"] | None = about("Of three phases.", "delta", default="wye")
    ports: list[Pair] | None = _list("The pairs of nodes that share its power, in place of `phases`.", [[1, 0], [2, 0]])
    rated_kv: float | None = _kv("What 1 pu is across each port; with `phases`, by default the bus's.", default=None)


def _own_band(side: str, example: float, **bounds: float) -> Any:
    return number(f"{side} voltage across it; its bus's if not given.", example, "pu", default=None, **bounds)


class Customer(Connected):
    v_min_pu: float | None = _own_band("Lowest", 0.95, ge=0, le=2)
    v_max_pu: float | None = _own_band("Highest", 1.05, ge=0.1, le=10)


class VoltageTerm(Strict):
    """A share of a load's power, and how it goes with the voltage m across the load, in pu."""

    p_share: float | None = number("Of `p_kw`.", 0.4, default=1.0, ge=-1e3, le=1e3)
    q_share: float | None = number("Of `q_kvar`.", 0.4, default=1.0, ge=-1e3, le=1e3)
    p_exponent: float | None = _exponent("P goes with m to this power: 1 is a current, and 2 an impedance.", 1)
    q_exponent: float | None = _exponent("Likewise Q.", 2)
    from_pu: float | None = number("Below it, the current is linear in m.", 0.95, "pu", default=0.0, ge=0)
    to_pu: float | None = limit("Above it, the term is an impedance.", 1.05, "pu", ge=1e-3)
    low_pu: float | None = number("Below it, the term is the impedance of 1 pu.", 0.5, "pu", default=0.0, ge=0)
    edge_exponent: float | None = _exponent("Just outside `from_pu` and `to_pu`, it draws m to this power.", 1)


class LoadConductors(Customer):
    voltage_terms: list[VoltageTerm] | None = _list(
        "How its power goes with the voltage, as a sum; constant if not given.",
        [{"p_exponent": 1, "q_exponent": 2}],
        max_length=MAX_TERMS,
    )
