"""Transformers coil by coil, built from a vector group or from a list of windings."""

import math
import re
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
from opfd.wording import quoted

_PHASES = (1, 2, 3)
_GROUP = re.compile(r"(d|yn?|zn?)(d|yn?|zn?)(1[01]|0?[0-9])")
_MODELLED_AS = {
    **{kinds: kinds for kinds in product(("d",), ("d", "y", "yn"))},
    **{kinds: kinds for kinds in (("y", "d"), ("yn", "d"), ("yn", "yn"))},
    ("y", "y"): ("d", "d"),  # equivalent at the terminals, and has no floating star points
    ("y", "zn"): ("d", "yn"),  # equivalent except that a zigzag has a lower zero-sequence impedance
}
_NAMEPLATE = ("vector_group", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent")
_WINDING = SNAPSHOT.fields["transformers"].inner.fields["windings"].item


class _Group(NamedTuple):
    hv: str  # d, y or yn
    lv: str
    clock: int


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
        if kind == "yn":
            conductors.stars.add(bus)


def wire_transformer(conductors: Conductors, buses: Ids, inner: dict[int, int], transformer: Element) -> Transformer:
    """Return the model of a transformer. `inner` has, by bus, the last node given to an internal star point."""
    kva = transformer["sn_kva"]
    iron, no_load = 100 * transformer["pfe_kw"] / kva, transformer["i0_percent"]
    made = Transformer(
        transformer["id"], [], kva, (), complex(iron, _other_side(no_load, iron)), earth_ppm=transformer["earthing_ppm"]
    )
    if transformer["windings"] is None:
        made.windings, made.iron_winding = _nameplate_windings(conductors, inner, transformer), None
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
    if not (parts := _GROUP.fullmatch(text.strip().lower())):
        raise fault("Give the two windings and the clock number, such as Dyn11 or YNd5.")
    if (kinds := _MODELLED_AS.get((parts[1], parts[2]))) is None:
        raise fault(
            "Its zero-sequence impedance depends on the core or on a zigzag winding, and the nameplate does not give "
            "it. Give windings instead, with a third winding in delta that has the measured reactance."
        )
    group = _Group(*kinds, int(parts[3]))
    if group.clock % 2 != (is_odd := kinds.count("d") == 1):
        raise fault(f"Such windings have an {'odd' if is_odd else 'even'} clock number.")
    if "d" not in kinds and group.clock % 4:
        raise fault("Of YNyn, only the clock numbers 0, 4 and 8 are modelled. Give windings instead.")
    shift = transformer["shift_deg"]
    if shift and abs(math.remainder(shift - 30 * group.clock, 360)) > 1e-6:
        message = (
            f"shift_deg is {shift:g}, but {quoted(text)} lags by {30 * group.clock}°. Correct one, or omit shift_deg."
        )
        raise MiswiredError(message, "shift_deg")
    return group


def _nameplate_windings(conductors: Conductors, inner: dict[int, int], transformer: Element) -> list[Winding]:
    """Return the two windings, with their coils connected so that they give the vector group's phase shift.

    A delta coil leads its first phase by 30°, or by 210° if it is reversed. Moving on by one limb adds a lag of 120°.
    """
    group = _vector_group(transformer, "")
    lead = 30 * ((group.lv == "d") - (group.hv == "d"))
    onward, turned = next(
        (onward, turned)
        for onward, turned in product(range(3), (False, True))
        if (lead - 120 * onward + 180 * turned) % 360 == 30 * group.clock
    )
    windings = []
    for side, kind in (("hv", group.hv), ("lv", group.lv)):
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
