"""The two- and three-winding transformers of a pandapower file, as T circuits behind their tap changers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.formats.pandapower.branches import cut_loose, loading_limit, open_ends, plain_branches, terminals
from opfd.formats.pandapower.draft import Draft, concatenate, look_up
from opfd.formats.pandapower.frame import Frame
from opfd.grid.details import Nameplate
from opfd.grid.network import Branches

_SIDES = ("hv", "mv", "lv")
_CHANGERS = ("", "ratio", "symmetrical", "ideal", "tabular")


@dataclass(slots=True)
class _Windings:
    """Two-winding transformers by their nameplates. Columns 0 and 1 are the high- and the low-voltage side."""

    ids: list[str]
    ends: Indices
    in_service: Flags
    kva: Floats
    rated_kv: Floats  # (m, 2)
    tap: Complexes  # (m, 2): the factor by which each side's voltage is tapped
    shift_deg: Floats
    series: Complexes  # per unit of the rating
    magnetising: Complexes  # kVA at rated voltage, as an admittance
    hv_share: Complexes  # the shares of R (real) and of X (imaginary) on the high-voltage leg


class _Changer(NamedTuple):
    side: np.typing.NDArray[np.str_]
    factor: Complexes
    steps: Floats
    step_percent: Floats
    is_plain: Flags  # it changes the magnitude alone, in equal steps


def read_transformers(draft: Draft) -> Branches:
    trafo = draft.net["trafo"]
    ends, live = terminals(draft, trafo, "hv_bus", "lv_bus")
    table = _Characteristics(draft, trafo)
    kva, parallel = 1e3 * trafo.numbers("sn_mva", positive=True), trafo.numbers("parallel", 1.0, positive=True)
    changers = [_changer(trafo, "tap", table), _changer(trafo, "tap2", None)]
    shares = [trafo.numbers(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance")]
    windings = _Windings(
        ids=[str(number) for number in trafo.index],
        ends=ends,
        in_service=live[:, 0] & live[:, 1],
        kva=kva * parallel,
        rated_kv=np.column_stack([trafo.numbers(f"vn_{side}_kv", positive=True) for side in ("hv", "lv")]),
        tap=np.prod([np.where(c.side[:, None] == ["hv", "lv"], c.factor[:, None], 1) for c in changers], axis=0),
        shift_deg=trafo.numbers("shift_degree", 0.0),
        series=_short_circuit(trafo, table, ""),
        magnetising=_magnetising(draft, trafo, kva) * parallel,
        hv_share=shares[0] + 1j * shares[1],
    )
    branches = _branches(draft, trafo, windings, trafo.numbers("df", 1.0, positive=True))
    first, plates = changers[0], draft.details.nameplates
    for row in np.flatnonzero(first.is_plain & np.isin(first.side, ("hv", "lv"))).tolist():
        name, steps, percent = windings.ids[row], float(first.steps[row]), float(first.step_percent[row])
        plates[name] = plates[name]._replace(tap_side=str(first.side[row]), tap_pos=steps, tap_step_percent=percent)
    cut_loose(draft, branches, open_ends(draft, trafo, ends))
    return branches


def read_three_winding_transformers(draft: Draft) -> Branches:
    """Each is three two-winding transformers that meet at a star point on the high-voltage level."""
    trafo = draft.net["trafo3w"]
    ends, live = terminals(draft, trafo, *(f"{side}_bus" for side in _SIDES))
    is_open, star = open_ends(draft, trafo, ends), draft.add_inner_buses(ends[:, 0])
    table = _Characteristics(draft, trafo)
    kva = 1e3 * np.array([trafo.numbers(f"sn_{side}_mva", positive=True) for side in _SIDES])
    kv = [trafo.numbers(f"vn_{side}_kv", positive=True) for side in _SIDES]
    # The file's hv, mv and lv values are those between hv–mv, mv–lv and lv–hv, each on the smaller of the two ratings.
    pairs = np.array([_short_circuit(trafo, table, f"_{side}") for side in _SIDES]) / np.minimum(
        kva, np.roll(kva, -1, 0)
    )
    series = kva * (pairs.sum(axis=0) / 2 - np.roll(pairs, -1, 0))
    taps = _three_winding_taps(trafo, table)
    loss_side = trafo.choices("loss_side", (*_SIDES, "star"), "hv")
    trafo.warn("ignored_column", "As by pandapower's default, no iron loss is put at the star of", loss_side == "star")

    parts = []
    for at, side in enumerate(_SIDES):
        outer = np.array([side == "hv", side != "hv"])
        windings = _Windings(
            ids=[f"{name} {side}" for name in trafo.ids],
            ends=np.where(outer, ends[:, [at]], star[:, None]),
            in_service=live[:, at],
            kva=kva[at],
            rated_kv=np.column_stack([kv[0], kv[at]]),
            tap=taps[at],
            shift_deg=np.zeros(len(trafo)) if side == "hv" else trafo.numbers(f"shift_{side}_degree", 0.0),
            series=series[at],
            magnetising=np.where(loss_side == side, _magnetising(draft, trafo, kva[at]), 0),
            hv_share=np.full(len(trafo), 0.5 + 0.5j),
        )
        parts.append(_branches(draft, trafo, windings, np.ones(len(trafo))))
        cut_loose(draft, parts[-1], is_open[:, [at]] & outer)
    return concatenate(parts)


def _branches(draft: Draft, trafo: Frame, windings: _Windings, derating: Floats) -> Branches:
    level = windings.rated_kv / draft.buses.vn_kv[windings.ends]
    tapped = level * windings.tap
    ratio = tapped[:, 0] / tapped[:, 1] * np.exp(1j * np.radians(windings.shift_deg))
    referred = np.abs(tapped[:, 1]) ** 2
    series, middle = windings.series / windings.kva * referred, windings.magnetising / referred
    hv_leg = series.real * windings.hv_share.real + 1j * series.imag * windings.hv_share.imag
    lv_leg = series - hv_leg
    impedance = series + hv_leg * lv_leg * middle
    shunt = np.column_stack([lv_leg, hv_leg]) * (middle / impedance)[:, None]

    sound = (np.abs(ratio) > 1e-6) & (np.abs(ratio) < 1e6)
    trafo.refuse(~sound, "tap_pos", "with the rated voltages, that gives no usable ratio.")
    usable = sound & np.isfinite(shunt).all(axis=1) & np.isfinite(impedance)
    vk_column = "vk_percent" if trafo.name == "trafo" else "vk_hv_percent"
    trafo.refuse(sound & ~usable, vk_column, "that leaves a winding with no impedance.")
    branches = plain_branches(windings.ids, windings.ends, windings.in_service, np.where(usable, impedance, 1j))
    branches.is_transformer[:] = True
    branches.shunt, branches.ratio = np.where(usable[:, None], shunt, 0), np.where(usable, ratio, 1)
    # pandapower reports the loading on the rated current, but limits the current at the buses' nominal voltage.
    branches.rating = (windings.kva * derating)[:, None] / level
    branches.limit = loading_limit(draft, trafo, windings.kva * derating)
    plates = map(Nameplate, windings.kva.tolist(), level[:, 1].tolist())
    draft.details.nameplates.update(zip(windings.ids, plates, strict=True))
    return branches


class _Characteristics:
    """The rows of `trafo_characteristic_table` for the transformers that use it, at their tap positions."""

    def __init__(self, draft: Draft, trafo: Frame) -> None:
        splines = trafo.flags("tap_dependent_impedance", False)
        trafo.refuse(splines, "tap_dependent_impedance", "opfd reads no splines. Use a trafo_characteristic_table.")
        self._table, self._rows = look_up(draft, trafo, "tap", "tap_pos")
        self.used = self._rows >= 0

    def value(self, column: str, otherwise: Floats | float) -> Floats:
        if not self.used.any():
            return np.zeros(len(self.used)) + otherwise
        found = np.where(self.used, self._table.numbers(column, np.nan)[self._rows], np.nan)
        return np.where(np.isnan(found), otherwise, found)


def _short_circuit(trafo: Frame, table: _Characteristics, pair: str) -> Complexes:
    names = (f"vk{pair}_percent", f"vkr{pair}_percent")
    whole, real = (table.value(name, trafo.numbers(name)) / 100 for name in names)
    trafo.refuse(np.abs(real) > np.abs(whole), names[1], f"it cannot be greater than {names[0]}.")
    series: Complexes = real + 1j * np.sign(whole) * np.sqrt((whole**2 - real**2).clip(0))
    return series


def _magnetising(draft: Draft, trafo: Frame, kva: Floats) -> Complexes:
    iron, whole = trafo.numbers("pfe_kw", 0.0), trafo.numbers("i0_percent", 0.0) / 100 * kva
    # A negative i0_percent is capacitive in 2.x; later releases drop its sign.
    sign = np.sign(whole) if draft.net.version.startswith("2.") else 1
    admittance: Complexes = iron - 1j * sign * np.sqrt((whole**2 - iron**2).clip(0))
    return admittance


def _changer(trafo: Frame, tap: str, table: _Characteristics | None) -> _Changer:
    side = trafo.choices(f"{tap}_side", ("", "hv", "lv") if trafo.name == "trafo" else ("", *_SIDES))
    steps = np.nan_to_num(trafo.numbers(f"{tap}_pos", np.nan) - trafo.numbers(f"{tap}_neutral", np.nan))
    percent, degrees = trafo.numbers(f"{tap}_step_percent", 0.0), trafo.numbers(f"{tap}_step_degree", 0.0)
    if f"{tap}_changer_type" in trafo:
        kind = trafo.choices(f"{tap}_changer_type", _CHANGERS)
    else:
        kind = np.where(trafo.flags(f"{tap}_phase_shifter", False), "ideal", "ratio")
    tabled = table.used if table else np.zeros(len(trafo), np.bool_)
    ideal, stepped = (kind == "ideal") & ~tabled, np.isin(kind, ("ratio", "symmetrical")) & ~tabled
    overdone = ideal & (side != "") & (percent != 0) & (degrees != 0)
    trafo.refuse(overdone, f"{tap}_step_degree", f"an ideal phase shifter takes this or {tap}_step_percent, not both.")
    idle = (steps != 0) & ((percent != 0) | (degrees != 0)) & ((side == "") | ~(ideal | stepped | tabled))
    message = f"As in pandapower, {tap}_pos has no effect without a {tap}_side and a {tap}_changer_type, on"
    trafo.warn("ignored_tap", message, idle)

    turn = np.where(degrees != 0, np.radians(steps * degrees), 2 * np.arcsin(steps * percent / 200))
    boost = 1 + steps * percent / 100 * np.exp(1j * np.radians(degrees))
    trafo.refuse(stepped & (side != "") & (boost.real <= 0), f"{tap}_pos", "that takes the voltage to zero or below.")
    factor = np.where(ideal, np.exp(1j * turn), np.where(stepped, boost, 1))
    if table:
        factor *= table.value("voltage_ratio", 1.0) * np.exp(1j * np.radians(table.value("angle_deg", 0.0)))
    return _Changer(side, factor, steps, percent, stepped & (degrees == 0) & (percent != 0))


def _three_winding_taps(trafo: Frame, table: _Characteristics) -> list[Complexes]:
    """By winding. A changer at the star point acts inversely, on the winding's inner side."""
    changer, at_star = _changer(trafo, "tap", table), trafo.flags("tap_at_star_point", False)
    idle = at_star & ~table.used & np.isnan(trafo.numbers("tap_step_degree", np.nan)) & ("tap_step_degree" in trafo)
    message = "As in pandapower, a tap at the star point has no effect while tap_step_degree is empty, on"
    trafo.warn("ignored_tap", message, idle & (changer.factor != 1))
    factor = np.where(idle, 1, np.where(at_star, 1 / changer.factor, changer.factor))
    taps = []
    for side in _SIDES:
        on_hv_side = at_star != (side == "hv")
        tapped = (changer.side == side)[:, None] & np.column_stack([on_hv_side, ~on_hv_side])
        taps.append(np.where(tapped, factor[:, None], 1))
    return taps
