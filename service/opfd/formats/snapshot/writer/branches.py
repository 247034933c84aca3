"""Writes the branches of a Network as the lines, transformers and switches of a snapshot."""

import cmath
import math

import numpy as np

from opfd.arrays import Flags
from opfd.formats.snapshot.writer.draft import Element, Writer, element
from opfd.formats.snapshot.writer.star_legs import make_inductive, write_capacitor
from opfd.grid.balanced.branches import turn_round
from opfd.grid.balanced.conversion_details import Nameplate
from opfd.wording import name_some

_NO_LOADING_LIMIT = 1e6  # percent; a snapshot's transformer always has a limit
_UNRATED_KVA = 1e5
_ROUNDING = 1e-9


def write_branches(writer: Writer) -> None:
    branches, levels = writer.network.branches, writer.network.buses.vn_kv
    from_kv, to_kv = levels[branches.ends].T
    turn_round(branches, from_kv < to_kv)
    capacitors = make_inductive(writer)
    # A line joins buses of one level, and a transformer has an inductance. Where either would do, the file decides.
    inductive = (branches.impedance[:, 0].imag >= 0) & (branches.impedance[:, 0] != 0)
    as_transformer = (from_kv != to_kv) | (branches.ratio != 1) | (branches.is_transformer & inductive)
    _check(writer, as_transformer & ~inductive)
    _move_shunts(writer, as_transformer)
    controllable = _controllable(writer, as_transformer)
    for row, is_transformer in enumerate(as_transformer.tolist()):
        name = branches.ids[row]
        if is_transformer != branches.is_transformer[row] and writer.network.format == "pandapower" and name.isdigit():
            name = f"line {name}" if is_transformer else f"trafo {name}"
        write = _transformer if is_transformer else _line
        fields = write(writer, row) | {"in_service": bool(branches.in_service[row])}
        if row in capacitors:
            write_capacitor(writer, row, fields, capacitors[row])
        fields["tap_controllable"] = row in controllable or None
        writer.tables["transformers" if is_transformer else "lines"].append(element(id=name, **fields))
    writer.tables["switches"] = [
        element(id=name, from_bus=writer.bus_id(ends[0]), to_bus=writer.bus_id(ends[1]), closed=bool(closed))
        for name, ends, closed in zip(*writer.network.switches, strict=True)
    ]


def _controllable(writer: Writer, as_transformer: Flags) -> set[int]:
    """Return the branches whose tap is to be optimised and is described by their nameplate. Warn of the other taps."""
    rows, others = set(), []
    for changer in writer.network.tap_changers:
        plate = _nameplate(writer, changer.row)
        has_range = plate.tap_min is not None and plate.tap_max is not None and plate.tap_max - plate.tap_min >= 1
        if has_range and as_transformer[changer.row]:
            rows.add(changer.row)
        else:
            others.append(changer.id)
    if others:
        message = "A snapshot has only one tap, with equal voltage steps, so the tap stays where it is on transformer"
        writer.findings.warn("tap_held", f"{message}: {name_some(others, bare=True)}.")
    return rows


def _check(writer: Writer, no_transformer: Flags) -> None:
    """Report the branches that a snapshot cannot express, and warn of those whose meaning changes."""
    branches = writer.network.branches
    ids, on, limited = branches.ids, branches.in_service, np.isfinite(branches.limit).any(axis=1)
    angled = (branches.angle_limit[:, 0] > -np.pi) | (branches.angle_limit[:, 1] < np.pi)
    writer.cannot("limits of the angle across a branch", "branch", ids, angled)
    directed = branches.impedance[:, 0] != branches.impedance[:, 1]
    writer.cannot("an impedance that differs with the direction", "branch", ids, directed)
    writer.cannot("a negative resistance", "branch", ids, branches.impedance[:, 0].real < 0)
    writer.cannot("a transformer with a negative or no impedance", "branch", ids, no_transformer)
    if not writer.network.limits_current:
        message = "The MVA limit becomes a current limit, equal to that power at 1 pu, on branch"
        writer.findings.warn_rows("limit_as_current", message, ids, on & limited)
    if varying := writer.details.tap_dependent:
        message = (
            "The impedance no longer varies with the tap, and keeps its value at the present tap_pos, on transformer"
        )
        writer.findings.warn("impedance_held", f"{message}: {name_some(varying, bare=True)}.")
    off_level = np.abs(branches.rating[:, 0] / branches.rating[:, 1] - 1) > _ROUNDING
    plates = [writer.details.nameplates.get(name, Nameplate(0, 1)) for name in ids]
    off_level |= np.abs(np.array([plate.lv_level for plate in plates]) - 1) > _ROUNDING
    off_level &= np.array([plate.max_loading_percent is None for plate in plates], np.bool_)
    message = (
        "The loading limit now refers to the rated current, not to the current at the buses' vn_kv, for transformer"
    )
    writer.findings.warn_rows("limit_on_rated_current", message, ids, limited & off_level & branches.is_transformer)


def _move_shunts(writer: Writer, as_transformer: Flags) -> None:
    """Turn a shunt admittance that does not fit a line's π or a transformer's T circuit into a shunt at each end."""
    branches = writer.network.branches
    first, second = branches.shunt.T
    slack = _ROUNDING * np.abs(first)
    middle = first * (1 + branches.impedance[:, 0] * first / 2)
    misfit = np.where(as_transformer, (middle.real < -slack) | (middle.imag > slack), first.real < 0)
    misfit |= np.abs(first - second) > slack
    for row in np.flatnonzero(misfit).tolist():
        name, on = branches.ids[row], bool(branches.in_service[row])
        owner = f"{'transformer' if as_transformer[row] else 'line'} {name}"
        powers = branches.shunt[row].conj() / (abs(branches.ratio[row]) ** 2, 1)
        for end, bus, power in zip(("from", "to"), branches.ends[row].tolist(), powers, strict=True):
            place = writer.bus_id(bus, f"{owner} {end}")
            shunt = element(id=f"{owner} {end}", bus=place, p_kw=power.real, q_kvar=power.imag, in_service=on)
            writer.tables["shunts"].append(shunt)
    branches.shunt[misfit] = 0
    message = (
        "The admittance to earth becomes two shunts, and their current no longer counts towards the limit of branch"
    )
    writer.findings.warn_rows("admittance_as_shunts", message, branches.ids, misfit)


def _line(writer: Writer, row: int) -> Element:
    """Return the fields of a branch as a snapshot's line."""
    branches, buses = writer.network.branches, writer.network.buses
    ends, open_end = branches.ends[row].tolist(), None
    for at, end in enumerate(("from", "to")):
        inner = ends[at] - len(buses.ids)
        if inner >= 0 and ends[at] not in writer.inner_ids and not branches.is_transformer[row]:
            ends[at], open_end = writer.details.inner_beside[inner], end
    kv = buses.vn_kv[ends[0]]
    ohm, microsiemens = branches.impedance[row, 0] * 1e3 * kv**2, branches.shunt[row, 0] * 2e3 / kv**2
    return {
        "from_bus": writer.bus_id(ends[0], f"{branches.ids[row]} from"),
        "to_bus": writer.bus_id(ends[1], f"{branches.ids[row]} to"),
        "r_ohm": ohm.real,
        "x_ohm": ohm.imag,
        "b_us": microsiemens.imag or None,
        "g_us": microsiemens.real or None,
        "i_max_a": branches.limit[row, 0] / (math.sqrt(3) * kv),
        "open_end": open_end,
    }


def _transformer(writer: Writer, row: int) -> Element:
    """Return the fields of a branch as a transformer, by converting its π circuit to a T, and that to a nameplate."""
    branches, levels = writer.network.branches, writer.network.buses.vn_kv
    (hv_bus, lv_bus), ratio, limit = branches.ends[row].tolist(), branches.ratio[row], branches.limit[row, 0]
    plate = _nameplate(writer, row)
    tap = 1 + plate.tap_pos * plate.tap_step_percent / 100
    tapped_lv = plate.lv_level * (tap if plate.tap_side == "lv" else 1)
    hv_level = abs(ratio) * tapped_lv / (tap if plate.tap_side == "hv" else 1)
    t_to_pi = 1 + branches.impedance[row, 0] * branches.shunt[row, 0] / 2
    percent = 100 * branches.impedance[row, 0] / t_to_pi * plate.kva / tapped_lv**2
    magnetising = 2 * branches.shunt[row, 0] * t_to_pi * tapped_lv**2
    name = branches.ids[row]
    owner = f"transformer {name}" if name.isdigit() else name.removesuffix(" hv")
    return {
        "hv_bus": writer.bus_id(hv_bus, owner),
        "lv_bus": writer.bus_id(lv_bus, owner),
        "sn_kva": plate.kva,
        "vn_hv_kv": hv_level * levels[hv_bus],
        "vn_lv_kv": plate.lv_level * levels[lv_bus],
        "vk_percent": abs(percent),
        "vkr_percent": max(round(percent.real, 12), 0.0),
        "pfe_kw": max(round(magnetising.real, 10), 0.0),
        "i0_percent": 100 * abs(magnetising) / plate.kva,
        "shift_deg": round(math.degrees(cmath.phase(ratio)), 10),
        "tap_side": plate.tap_side,
        "tap_pos": plate.tap_pos,
        "tap_min": plate.tap_min,
        "tap_max": plate.tap_max,
        "tap_step_percent": plate.tap_step_percent,
        "max_loading_percent": min(plate.max_loading_percent or 100 * limit / plate.kva, _NO_LOADING_LIMIT),
    }


def _nameplate(writer: Writer, row: int) -> Nameplate:
    """Return a branch's nameplate. If the file has none, make one up with the off-nominal ratio as one tap step."""
    branches = writer.network.branches
    if branches.is_transformer[row] and branches.ids[row] in writer.details.nameplates:
        return writer.details.nameplates[branches.ids[row]]
    step = round(100 * (abs(branches.ratio[row]) - 1), 11)
    # A huge limit may stand for "no limit" and is a poor rating, so cap the short-circuit voltage at 100%.
    kva = min(
        _UNRATED_KVA if np.isinf(branches.limit[row, 0]) else branches.limit[row, 0],
        1 / abs(branches.impedance[row, 0]),
    )
    return Nameplate(kva, 1.0, tap_pos=float(np.sign(step)), tap_step_percent=abs(step))
