"""The two- and three-winding transformers of a pandapower file, as T circuits behind their tap changers."""

from dataclasses import dataclass

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.formats.pandapower.branches import cut_loose, loading_limit, open_ends, plain_branches, terminals
from opfd.formats.pandapower.draft import Draft, concatenate, select
from opfd.formats.pandapower.frame import Frame
from opfd.formats.pandapower.tap_ranges import Reading, tap_changers
from opfd.formats.pandapower.taps import SIDES, Characteristics, note_taps, read_changer, three_winding_taps
from opfd.grid.balanced.conversion_details import Details, Nameplate
from opfd.grid.balanced.network import Branches
from opfd.grid.injections import Demand


@dataclass(slots=True)
class _Windings:
    """Two-winding transformers as their nameplates give them. Column 0 is the high-voltage side, and 1 the low."""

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


def read_transformers(draft: Draft) -> Branches:
    trafo = draft.net["trafo"]
    ends, live = terminals(draft, trafo, "hv_bus", "lv_bus")
    posted = _two_windings(draft, trafo, ends, live, draft.details)
    cut_loose(draft, posted.legs[0], open_ends(draft, trafo, ends))
    if draft.optimises_taps:
        draft.tap_changers += tap_changers(
            trafo, posted, lambda copies, rows: _two_windings(draft, copies, ends[rows], live[rows], Details())
        )
    return posted.legs[0]


def _two_windings(draft: Draft, trafo: Frame, ends: Indices, live: Flags, details: Details) -> Reading:
    """Read a table of two-winding transformers at its tap positions."""
    table = Characteristics(draft, trafo)
    kva, parallel = 1e3 * trafo.numbers("sn_mva", positive=True), trafo.numbers("parallel", 1.0, positive=True)
    changers = [read_changer(trafo, "tap", table), read_changer(trafo, "tap2", None)]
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
    branches = _branches(draft, trafo, windings, trafo.numbers("df", 1.0, positive=True), details)
    for side in ("hv", "lv"):
        note_taps(details, trafo, windings.ids, changers[0], changers[0].side == side, side)
    details.tap_dependent += select(windings.ids, table.splined)
    return Reading([branches], changers)


def read_three_winding_transformers(draft: Draft) -> Branches:
    """Return each three-winding transformer as three two-winding ones that meet at a high-voltage star point."""
    trafo = draft.net["trafo3w"]
    ends, live = terminals(draft, trafo, *(f"{side}_bus" for side in SIDES))
    is_open, star = open_ends(draft, trafo, ends), draft.add_inner_buses(ends[:, 0])
    buses = np.column_stack([ends, star])
    posted = _three_windings(draft, trafo, buses, live, draft.details)
    for at, leg in enumerate(posted.legs):
        cut_loose(draft, leg, is_open[:, [at]] & [at == 0, at != 0])
    if draft.optimises_taps:
        draft.tap_changers += tap_changers(
            trafo, posted, lambda copies, rows: _three_windings(draft, copies, buses[rows], live[rows], Details())
        )
    return concatenate(posted.legs)


def _three_windings(draft: Draft, trafo: Frame, ends: Indices, live: Flags, details: Details) -> Reading:
    """Read a table of three-winding transformers at its tap positions. The last column of `ends` is the star point."""
    star = ends[:, -1]
    table = Characteristics(draft, trafo)
    kva = 1e3 * np.array([trafo.numbers(f"sn_{side}_mva", positive=True) for side in SIDES])
    kv = [trafo.numbers(f"vn_{side}_kv", positive=True) for side in SIDES]
    # The file's hv, mv and lv values are those between hv–mv, mv–lv and lv–hv, each on the smaller of the two ratings.
    pairs = np.array([_short_circuit(trafo, table, f"_{side}") for side in SIDES]) / np.minimum(
        kva, np.roll(kva, -1, 0)
    )
    series = kva * (pairs.sum(axis=0) / 2 - np.roll(pairs, -1, 0))
    changer, at_star = read_changer(trafo, "tap", table), trafo.flags("tap_at_star_point", False)
    taps = three_winding_taps(trafo, table, changer, at_star)
    loss_side = trafo.choices("loss_side", (*SIDES, "star"), draft.options.trafo3w_losses)
    if draft.options.trafo3w_losses == "star":
        power = (_magnetising(draft, trafo, kva[0]) * (draft.buses.vn_kv[star] / kv[0]) ** 2).conj()
        details.shunts.append(Demand(trafo.ids, star, trafo.in_service, power))
    else:
        message = "As with pandapower's default options, no iron loss is placed at the star point of"
        trafo.warn("ignored_column", message, loss_side == "star")

    parts = []
    for at, side in enumerate(SIDES):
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
        parts.append(_branches(draft, trafo, windings, np.ones(len(trafo)), details))
        note_taps(details, trafo, windings.ids, changer, (changer.side == side) & ~at_star, "hv" if at == 0 else "lv")
        details.tap_dependent += select(windings.ids, table.splined)
    return Reading(parts, [changer])


def _branches(draft: Draft, trafo: Frame, windings: _Windings, derating: Floats, details: Details) -> Branches:
    """Convert transformers from their nameplates to π sections, and record the nameplates in `details`."""
    level = windings.rated_kv / draft.buses.vn_kv[windings.ends]
    tapped = level * windings.tap
    ratio = (
        tapped[:, 0]
        / tapped[:, 1]
        * np.exp(1j * np.radians(windings.shift_deg * draft.options.calculate_voltage_angles))
    )
    referred = np.abs(tapped[:, 1]) ** 2
    series, middle = windings.series / windings.kva * referred, windings.magnetising / referred
    hv_leg = series.real * windings.hv_share.real + 1j * series.imag * windings.hv_share.imag
    lv_leg = series - hv_leg
    if draft.options.trafo_model == "pi":
        impedance, hv_leg, lv_leg = series, series / 2, series / 2
    else:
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
    plates = map(Nameplate, windings.kva.tolist(), level[:, 1].tolist(), abs(windings.tap[:, 1]).tolist())
    details.nameplates.update(zip(windings.ids, plates, strict=True))
    return branches


def _short_circuit(trafo: Frame, table: Characteristics, pair: str) -> Complexes:
    """Return the short-circuit impedance between a pair of windings, in per unit of their rating."""
    names = (f"vk{pair}_percent", f"vkr{pair}_percent")
    whole, real = (table.percent(name) / 100 for name in names)
    trafo.refuse(np.abs(real) > np.abs(whole), names[1], f"it cannot be greater than {names[0]}.")
    series: Complexes = real + 1j * np.sign(whole) * np.sqrt((whole**2 - real**2).clip(0))
    return series


def _magnetising(draft: Draft, trafo: Frame, kva: Floats) -> Complexes:
    """Return the magnetising admittance, in kVA at the rated voltage."""
    iron, whole = trafo.numbers("pfe_kw", 0.0), trafo.numbers("i0_percent", 0.0) / 100 * kva
    # A negative i0_percent is capacitive in 2.x; later releases drop its sign.
    sign = np.sign(whole) if draft.net.version.startswith("2.") else 1
    admittance: Complexes = iron - 1j * sign * np.sqrt((whole**2 - iron**2).clip(0))
    return admittance
