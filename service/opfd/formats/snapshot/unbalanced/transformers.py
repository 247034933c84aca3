"""Transformers coil by coil, built from a vector group or from a list of windings."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from opfd.formats.snapshot.columns import SNAPSHOT, Ids
from opfd.formats.snapshot.unbalanced.conductors import Conductors
from opfd.formats.snapshot.unbalanced.elements import (
    MOST_CONDITION,
    NEUTRAL,
    Element,
    MiswiredError,
    bus_row,
    not_both,
    pairs,
)
from opfd.grid.unbalanced.feeder import Pair, Transformer, Winding
from opfd.grid.unbalanced.primitives import limb_primitives
from opfd.grid.unbalanced.sequence_circuits import EARTHED, SequenceCircuits, parse_vector_group
from opfd.wording import quoted

_PHASES = (1, 2, 3)
_MODELLED_AS = {
    **{kinds: kinds for kinds in product(("d",), ("d", "y", "yn"))},
    **{kinds: kinds for kinds in (("y", "d"), ("yn", "d"), ("yn", "yn"))},
    ("y", "y"): ("d", "d"),  # equivalent at the terminals, and has no floating star points
    ("y", "zn"): ("d", "yn"),  # equivalent except that a zigzag has a lower zero-sequence impedance
}
_NAMEPLATE = ("vector_group", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "z0_percent")
_WINDING = SNAPSHOT.fields["transformers"].inner.fields["windings"].item


class _Group(NamedTuple):
    hv: str  # d, y or yn
    lv: str
    clock: int
    sequences: SequenceCircuits | None = None  # only with `z0_percent`


def bring_transformer(conductors: Conductors, buses: Ids, why: str, transformer: Element) -> None:
    """Register the conductors and star points that a transformer brings to its buses."""
    if transformer["windings"] is not None:
        for winding in _typed_windings(buses, transformer):
            conductors.bring(winding.bus, (node for coil in winding.coils for node in coil), by_hand=True)
            conductors.fed.add(winding.bus)
        return
    group = _vector_group(transformer, why)
    for bus, kind in ((transformer["hv_bus"], group.hv), (transformer["lv_bus"], group.lv)):
        conductors.bring(bus, _PHASES)
        conductors.fed.add(bus)
        if kind in EARTHED:
            conductors.stars.add(bus)


def wire_transformer(conductors: Conductors, buses: Ids, inner: dict[int, int], transformer: Element) -> Transformer:
    """Return the model of a transformer. `inner` has, by bus, the last node given to an internal star point."""
    kva = transformer["sn_kva"]
    iron, no_load = 100 * transformer["pfe_kw"] / kva, transformer["i0_percent"]
    made = Transformer(
        transformer["id"], [], kva, (), complex(iron, _other_side(no_load, iron)), earth_ppm=transformer["earthing_ppm"]
    )
    if transformer["windings"] is None:
        group = _vector_group(transformer, "")
        made.windings, made.iron_winding = _nameplate_windings(conductors, inner, transformer, group), None
        made.sequences = group.sequences
        made.x_percent = (_other_side(transformer["vk_percent"], transformer["vkr_percent"]),)
    else:
        made.windings, made.x_percent = _typed_windings(buses, transformer), tuple(transformer["x_percent"] or ())
        _check_leakage(made)
    return made


def _other_side(hypotenuse: float, side: float) -> float:
    """Return the other side of a right triangle, such as X from |Z| and R."""
    return math.sqrt(max((hypotenuse - side) * (hypotenuse + side), 0.0))


def _vector_group(transformer: Element, why: str) -> _Group:
    """Parse and check a transformer's vector group, and return the group that it is modelled as."""

    def fault(message: str) -> MiswiredError:
        return MiswiredError(f"vector_group is {quoted(text)}. {message}", "vector_group")

    if transformer["x_percent"] is not None:
        raise MiswiredError(
            "x_percent is used only with windings. With nameplate data, give vk_percent instead.", "x_percent"
        )
    if (text := transformer["vector_group"]) is None:
        raise MiswiredError(f"vector_group is required. Give the nameplate's, such as Dyn11. {why}", "vector_group")
    parts = parse_vector_group(text)
    if parts and transformer["z0_percent"] is not None:
        return _Group(*parts[:2], 0, _sequence_circuits(transformer, *parts))
    if not parts or parts[2] is None:
        raise fault("Give the two windings and the clock number, such as Dyn11 or YNd5.")
    if (kinds := _MODELLED_AS.get(parts[:2])) is None:
        raise fault(
            "Its zero-sequence impedance depends on the core or on a zigzag winding, and the nameplate does not give "
            "it. Give z0_percent, or windings with a third winding in delta that has the measured reactance."
        )
    group = _Group(*kinds, parts[2])
    if group.clock % 2 != (is_odd := kinds.count("d") == 1):
        raise fault(f"Such windings have an {'odd' if is_odd else 'even'} clock number.")
    if "d" not in kinds and group.clock % 4:
        raise fault("Of YNyn, only the clock numbers 0, 4 and 8 are modelled. Give windings instead.")
    _check_shift(transformer, group.clock)
    return group


def _check_shift(transformer: Element, clock: int) -> None:
    shift, text = transformer["shift_deg"], quoted(transformer["vector_group"])
    if shift and abs(math.remainder(shift - 30 * clock, 360)) > 1e-6:
        message = f"shift_deg is {shift:g}, but {text} lags by {30 * clock}°. Correct one, or omit shift_deg."
        raise MiswiredError(message, "shift_deg")


def _sequence_circuits(transformer: Element, hv: str, lv: str, clock: int | None) -> SequenceCircuits:
    """Return the sequence circuits of a transformer with `z0_percent`. Raises MiswiredError."""
    if clock is not None:
        _check_shift(transformer, clock)
    first, second, *magnetising = parts = [complex(*pair) for pair in transformer["z0_percent"]]
    shift = transformer["shift_deg"] if clock is None else 30 * clock
    circuits = SequenceCircuits((hv, lv), shift, (first, second), *magnetising)
    if any(part.real < 0 for part in parts):
        raise MiswiredError("z0_percent has a negative resistance. Give 0 or more.", "z0_percent")
    if not circuits.is_usable():
        message = (
            "z0_percent gives an earthed winding a zero-sequence impedance of zero, or no path. Give its leg an "
            "impedance, and add the magnetising branch if the other winding is an unearthed star or a zigzag."
        )
        raise MiswiredError(message, "z0_percent")
    return circuits


def _nameplate_windings(
    conductors: Conductors, inner: dict[int, int], transformer: Element, group: _Group
) -> list[Winding]:
    """Return the two windings, with their coils connected so that they give the vector group's phase shift.

    A delta coil leads its first phase by 30°, or by 210° if it is reversed. Moving on by one limb adds a lag of 120°.
    Sequence circuits give the shift themselves, and take every unearthed winding as a delta.
    """
    kinds, lead = (group.hv, group.lv), 30 * ((group.lv == "d") - (group.hv == "d"))
    if group.sequences:
        kinds, lead = ("yn" if group.hv in EARTHED else "d", "yn" if group.lv in EARTHED else "d"), 0
    onward, turned = next(
        (onward, turned)
        for onward, turned in product(range(3), (False, True))
        if (lead - 120 * onward + 180 * turned) % 360 == 30 * group.clock
    )
    windings = []
    for side, kind in zip(("hv", "lv"), kinds, strict=True):
        bus, kv = transformer[f"{side}_bus"], transformer[f"vn_{side}_kv"]
        phases = _PHASES if side == "hv" else _PHASES[onward:] + _PHASES[:onward]
        coils: list[Pair]
        if kind == "d":
            coils = [(phase % 3 + 1, phase) if turned else (phase, phase % 3 + 1) for phase in phases]
            turned = False
        elif kind == "yn":
            coils = [(phase, conductors.star(bus)) for phase in phases]
        else:
            inner[bus] = 1 + max(inner.get(bus, NEUTRAL), *conductors.nodes[bus])
            coils = [(phase, inner[bus]) for phase in phases]
        across, rated_a = kv if kind == "d" else kv / math.sqrt(3), transformer["sn_kva"] / math.sqrt(3) / kv
        windings.append(Winding(bus, tuple(coils), across, transformer["vkr_percent"] / 2, i_max_a=rated_a))
    return windings


def _typed_windings(buses: Ids, transformer: Element) -> list[Winding]:
    """Return the windings of a transformer that lists them in `windings`. Raises MiswiredError."""
    assert _WINDING
    not_both(transformer, "windings", *_NAMEPLATE)
    for field in ("hv_bus", "lv_bus", "shift_deg"):
        if transformer[field] >= 0 if field.endswith("bus") else transformer[field]:
            raise MiswiredError(f"windings takes the place of {field}. Give one of the two.", field)
    windings: list[Winding] = []
    for at, given in enumerate(map(_WINDING.inner.filled, transformer["windings"])):
        bus, coils = bus_row(buses, given["bus"], "windings", at, "bus"), pairs(given["coils"])
        if windings and len(coils) != len(windings[0].coils):
            message = (
                f"The first winding has {len(windings[0].coils)} coils, and this one has {len(coils)}. Give each "
                "winding one coil per limb."
            )
            raise MiswiredError(message, "windings", at, "coils")
        most = given["i_max_a"] or math.inf
        windings.append(Winding(bus, coils, given["rated_kv"], given["r_percent"], given["ratio"], most))
    return windings


def _check_leakage(transformer: Transformer) -> None:
    """Raise MiswiredError unless every pair of windings has a usable leakage impedance."""
    count = len(transformer.windings)
    if len(transformer.x_percent) != (wanted := count * (count - 1) // 2):
        message = f"x_percent has {len(transformer.x_percent)} values. Give {wanted}: one for each pair of windings."
        raise MiswiredError(message, "x_percent")
    try:
        with np.errstate(all="ignore"):
            leakage = limb_primitives([transformer])[0].admittance[0]
            is_sound = abs(leakage).max() < 1e30 and np.linalg.cond(leakage) < MOST_CONDITION
    except np.linalg.LinAlgError:
        is_sound = False
    if not is_sound:
        raise MiswiredError(
            "x_percent and r_percent leave no impedance between some windings. Raise them.", "x_percent"
        )
