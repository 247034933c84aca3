"""The fields that a snapshot's tables have for an unbalanced grid, which is solved conductor by conductor.

Phase letters (`phases`) and nameplate data describe most grids. Node numbers (`ports`, `from_nodes`, `windings`) can
describe any circuit: 1, 2 and 3 are the phases, 4 is a neutral, and 0 is the earth.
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
Impedance = Annotated[list[Number], Field(min_length=2, max_length=2)]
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
        "The highest ratio of negative-sequence to positive-sequence voltage allowed.", 2, "%", ge=1e-6, le=100
    )
    earthing_ohm: float | None = _ohms("The resistance from the neutral to earth. 0 is a solid earth.", 10, ge=0)
    band_at: Literal["bus", "customers"] | None = about(
        "Where the voltage band applies. With `customers`, it applies only across the loads and devices at this bus.",
        "customers",
        default="bus",
    )


class SourceConductors(ByConductor):
    r_ohm: float | None = _ohms("The positive-sequence resistance between the source's voltage and its bus.", 0.4, ge=0)
    x_ohm: float | None = _ohms("The positive-sequence reactance between the source's voltage and its bus.", 4)
    r0_ohm: float | None = _ohms("The zero-sequence resistance. By default it is `r_ohm`.", 1.2, ge=0)
    x0_ohm: float | None = _ohms("The zero-sequence reactance. By default it is `x_ohm`.", 12)
    r_matrix_ohm: Matrix | None = _list(
        "The resistance matrix, with a row and a column for each port. It replaces the sequence values.", [[0.4]], "Ω"
    )
    x_matrix_ohm: Matrix | None = _list("The reactance matrix, with a row and a column for each port.", [[4]], "Ω")
    ports: list[Pair] | None = _list(
        "The pair of nodes across which each voltage is applied. By default these are from each phase to the neutral.",
        [[1, 0]],
    )
    star_bus: str | None = name("The bus of each port's second node, if that is not `bus`.", "earth-mat", default=None)
    rated_kv: float | None = _kv(
        "The voltage across each port at 1 pu. By default it is the bus's `vn_kv` / √3.", default=None
    )
    angles_deg: list[Number] | None = _list(
        "The angle of each port's voltage, relative to `va_deg`. By default the angles are 0, −120 and 120.",
        [0, 180],
        "deg",
    )


class LineConductors(ByConductor):
    replaces: ClassVar = {"r_matrix_ohm": ("r_ohm", "x_ohm")}

    r0_ohm: float | None = _ohms("The zero-sequence resistance of the whole line.", 0.048, ge=0)
    x0_ohm: float | None = _ohms("The zero-sequence reactance of the whole line.", 0.02)
    b0_us: float | None = number("The zero-sequence susceptance. By default it is `b_us`.", 9, "µS", default=None)
    phases: Wires | None = about(
        "The line's conductors, in the order of the matrices' rows. By default they are `abc`.", "abcn", default=None
    )
    r_matrix_ohm: Matrix | None = _list(
        "The resistance matrix, with a row and a column for each conductor. It replaces the sequence values.",
        [[0.2]],
        "Ω",
    )
    x_matrix_ohm: Matrix | None = _list(
        "The reactance matrix, with a row and a column for each conductor.", [[0.08]], "Ω"
    )
    b_matrix_us: Matrix | None = _list("The susceptance matrix. Half of it is placed at each end.", [[12]], "µS")
    from_nodes: list[Node] | None = _list("The node of each conductor at `from_bus`. It replaces `phases`.", [1, 2])
    to_nodes: list[Node] | None = _list(
        "The node of each conductor at `to_bus`. By default it is the same as in `from_nodes`.", [2, 1]
    )
    from_open: list[Conductor] | None = _list("The conductors, counted from 1, that are open at `from_bus`.", [2])
    to_open: list[Conductor] | None = _list("The conductors, counted from 1, that are open at `to_bus`.", [2])
    listed: bool | None = about("Whether the line has a row in the result's `lines`.", False, default=True)


class Winding(Strict):
    """One winding of a transformer, with a coil on each limb of the core."""

    bus: str = name("The bus that the winding is connected to.", "pole-7")
    coils: list[Pair] = _list(
        "The pair of nodes that each coil is connected to. There is one coil for each limb of the core.",
        [[1, 0]],
        default=...,
    )
    rated_kv: float = _kv("The rated voltage across one coil.")
    r_percent: float | None = number(
        "The winding's resistance, on the base `sn_kva`.", 0.6, "%", default=0.0, ge=0, le=1e4
    )
    ratio: float | None = number(
        "The ratio of a fixed tap, which multiplies `rated_kv`.", 1.025, default=1.0, ge=0.01, le=100
    )
    i_max_a: float | None = limit("The current into each coil's first node at 100% loading.", 3.5, "A", ge=1e-6)


class TransformerConductors(ByConductor):
    replaces: ClassVar = {"windings": ("hv_bus", "lv_bus", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent")}

    vector_group: str | None = about(
        "How the windings are connected, such as `Dyn11`. An unbalanced grid needs either this or `windings`.",
        "Dyn11",
        default=None,
        min_length=1,
        max_length=8,
    )
    windings: list[Winding] | None = _list(
        "The windings, described coil by coil. They replace the nameplate's buses, rated voltages, short-circuit "
        "voltages and `vector_group`.",
        [{"bus": "mv", "coils": [[1, 0]], "rated_kv": 7.2}, {"bus": "house", "coils": [[1, 2]], "rated_kv": 0.24}],
        min_length=2,
        max_length=MAX_WINDINGS,
    )
    x_percent: list[Number] | None = _list(
        "The reactance between each pair of `windings`, on the base `sn_kva`. The pairs are in the order 1 and 2, 1 "
        "and 3, …, 2 and 3, and so on.",
        [2.04],
        "%",
        max_length=MAX_WINDINGS * (MAX_WINDINGS - 1) // 2,
    )
    z0_percent: list[Impedance] | None = _list(
        "The zero sequence as a T circuit, on the base `sn_kva`: [R, X] of the high-voltage leg, of the low-voltage "
        "leg, and optionally of the magnetising branch. With it, `vector_group` may be any, and needs no clock number.",
        [[1.1, 3.4], [0.1, 0.4], [0, 40]],
        "%",
        min_length=2,
        max_length=3,
    )
    earthing_ppm: float | None = number(
        "The size of a reactor from each coil to earth, in millionths of `sn_kva`. It keeps an unearthed winding from "
        "floating.",
        1,
        "ppm",
        default=1.0,
        ge=-1e6,
        le=1e6,
    )


class SwitchConductors(ByConductor):
    phases: Wires | None = about(
        "The conductors that the switch connects. By default it connects every conductor that either bus has.",
        "an",
        default=None,
    )


class Connected(ByConductor):
    """How a load, device or shunt is connected to the conductors of its bus."""

    phases: Phases | None = about(
        "One phase (to neutral), two phases (between them), or all three with equal power, which is the default. "
        "Giving this field makes the grid unbalanced.",
        "a",
        default=None,
    )
    connection: Literal["wye", "delta"] | None = about(
        "How a three-phase element is connected.", "delta", default="wye"
    )
    ports: list[Pair] | None = _list(
        "The pairs of nodes that share the element's power. They replace `phases`.", [[1, 0], [2, 0]]
    )
    rated_kv: float | None = _kv(
        "The voltage across each port at 1 pu. With `phases`, it follows by default from the bus's `vn_kv`.",
        default=None,
    )


def _own_band(side: str, example: float, **bounds: float) -> Any:
    description = f"The {side} voltage allowed across the element. By default it is that of its bus."
    return number(description, example, "pu", default=None, **bounds)


class Customer(Connected):
    """A load or device, which may have a voltage band of its own."""

    v_min_pu: float | None = _own_band("lowest", 0.95, ge=0, le=2)
    v_max_pu: float | None = _own_band("highest", 1.05, ge=0.1, le=10)


class VoltageTerm(Strict):
    """A share of a load's power, and how it depends on the voltage m across the load, in pu."""

    p_share: float | None = number(
        "The share of the load's `p_kw` that this term draws at 1 pu.", 0.4, default=1.0, ge=-1e3, le=1e3
    )
    q_share: float | None = number(
        "The share of the load's `q_kvar` that this term draws at 1 pu.", 0.4, default=1.0, ge=-1e3, le=1e3
    )
    p_exponent: float | None = _exponent(
        "The exponent of the voltage in P. 0 is a constant power, 1 a constant current and 2 a constant impedance.", 1
    )
    q_exponent: float | None = _exponent("The exponent of the voltage in Q.", 2)
    from_pu: float | None = number(
        "The voltage below which the term's current is linear in the voltage, down to `low_pu`.",
        0.95,
        "pu",
        default=0.0,
        ge=0,
    )
    to_pu: float | None = limit("The voltage above which the term is a constant impedance.", 1.05, "pu", ge=1e-3)
    low_pu: float | None = number(
        "The voltage below which the term is the impedance that would draw its power at 1 pu.",
        0.5,
        "pu",
        default=0.0,
        ge=0,
    )
    edge_exponent: float | None = _exponent(
        "The exponent of the voltage in the term's power just below `from_pu` and just above `to_pu`.", 1
    )


class LoadConductors(Customer):
    voltage_terms: list[VoltageTerm] | None = _list(
        "The terms whose sum says how the load's power depends on its voltage. By default the power is constant.",
        [{"p_exponent": 1, "q_exponent": 2}],
        max_length=MAX_TERMS,
    )
