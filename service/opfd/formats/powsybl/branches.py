"""The lines and transformers of an imported grid, as π sections."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from opfd.formats.powsybl.draft import KILO, Draft, name_of
from opfd.formats.powsybl.importer import Row
from opfd.formats.powsybl.limits import Limits
from opfd.formats.powsybl.taps import RatioTap, Section, at_positions, describe_tap, read_ratio_taps, tap_changers
from opfd.grid.balanced.branches import without_traces
from opfd.grid.balanced.conversion_details import Nameplate
from opfd.grid.balanced.network import Branches
from opfd.grid.taps import TapChanger

_LEGS = ("hv", "mv", "lv")
_UNRATED_KVA = 1e5  # on the nameplate of a transformer that has neither a rating nor a limit


@dataclass(slots=True)
class _Branch:
    """A branch in the order of its own sides. `section` has the ratio at side 1, as PowSyBl does."""

    row: Row  # with the id and the name that it is to have
    ends: tuple[int, int]
    connected: tuple[bool, bool]
    section: Section
    limit: tuple[float, float]
    is_transformer: bool = False
    is_turned: bool = False  # whether side 2 is its high-voltage side
    tap: RatioTap | None = None


def read_branches(draft: Draft) -> tuple[Branches, list[TapChanger]]:
    """Return the branches, and the tap changers that are to be optimised."""
    imported, limits, taps = draft.imported, Limits(draft), read_ratio_taps(draft)
    parts = [_line(draft, row, limits) for row in imported.table("lines")]
    parts += [_boundary_line(draft, row, limits) for row in imported.table("boundary_lines")]
    parts += [_two_windings(draft, row, limits, taps) for row in imported.table("2_windings_transformers")]
    for row in imported.table("3_windings_transformers"):
        parts += _three_windings(draft, row, limits, taps)
    limits.report()

    def pairs(values: list[tuple[float, float]] | list[tuple[int, int]], kind: type) -> np.ndarray:
        ordered = [pair[::-1] if one.is_turned else pair for pair, one in zip(values, parts, strict=True)]
        return np.array(ordered, kind).reshape(-1, 2)

    sections = [one.section.turned() if one.is_turned else one.section for one in parts]
    limit = pairs([one.limit for one in parts], float)
    branches = Branches(
        ids=[draft.named("transformers" if one.is_transformer else "lines", one.row) for one in parts],
        is_transformer=np.array([one.is_transformer for one in parts], np.bool_),
        in_service=np.array([any(one.connected) for one in parts], np.bool_),
        ends=pairs([_with_open_end(draft, one) for one in parts], np.int64),
        impedance=without_traces(np.array([one.impedance for one in sections], complex))[:, None].repeat(2, axis=1),
        shunt=np.array([one.shunt for one in sections], complex).reshape(-1, 2),
        ratio=np.array([one.ratio for one in sections], complex),
        limit=limit,
        rating=limit.copy(),
        angle_limit=np.full((len(parts), 2), (-np.inf, np.inf)),
    )
    tapped = {row: one.tap for row, one in enumerate(parts) if one.tap and all(one.connected)}
    return branches, tap_changers(draft, branches, tapped)


def _with_open_end(draft: Draft, branch: _Branch) -> tuple[int, int]:
    """Return a branch's buses. A single open end gets an inner bus, so that the branch is still charged."""
    (near, far), (near_on, far_on) = branch.ends, branch.connected
    if near_on == far_on:
        return near, far
    return (near, draft.add_inner_bus(far)) if near_on else (draft.add_inner_bus(near), far)


def _line(draft: Draft, row: Row, limits: Limits) -> _Branch:
    draft.require("line", row, "r", "x", "g1", "b1", "g2", "b2")
    siemens = complex(row["g1"], row["b1"]), complex(row["g2"], row["b2"])
    return _between(draft, row, draft.place(row, 1), draft.place(row, 2), siemens, limits)


def _boundary_line(draft: Draft, row: Row, limits: Limits) -> _Branch:
    """Return a line that ends at the boundary of the model. PowSyBl has all its admittance at the inner end."""
    draft.require("line", row, "r", "x", "g", "b")
    far = draft.boundary[row["id"]], row["id"] not in draft.idle
    return _between(draft, row, draft.place(row), far, (complex(row["g"], row["b"]), 0j), limits)


def _between(
    draft: Draft,
    row: Row,
    near: tuple[int, bool],
    far: tuple[int, bool],
    siemens: tuple[complex, complex],
    limits: Limits,
) -> _Branch:
    """Return a line. One that joins two nominal voltages, such as 380 and 400 kV, counts as a transformer."""
    near_kv, far_kv = draft.buses[near[0]].kv, draft.buses[far[0]].kv
    section = Section.per_unit(far_kv / near_kv, complex(row["r"], row["x"]), siemens, far_kv)
    limit = limits.at(row, 1, near_kv), limits.at(row, 2, far_kv)
    branch = _Branch(row, (near[0], far[0]), (near[1], far[1]), section, limit, is_turned=near_kv < far_kv)
    if near_kv == far_kv:
        return replace(branch, limit=(min(limit), min(limit)))
    # A PSS/E line has a ratio of 1 in per unit, which PowSyBl expresses by large admittances to earth.
    branch.section = min(section, section.without_ratio(), key=lambda one: abs(one.shunt[0]) + abs(one.shunt[1]))
    return _rated(draft, branch, math.nan, (abs(branch.section.ratio), 1.0))


def _two_windings(draft: Draft, row: Row, limits: Limits, taps: dict[tuple[str, int], RatioTap]) -> _Branch:
    (near, near_on), (far, far_on) = draft.place(row, 1), draft.place(row, 2)
    near_kv, far_kv = draft.buses[near].kv, draft.buses[far].kv
    section = _winding(draft, row, "", near_kv, far_kv)
    limit = limits.at(row, 1, near_kv), limits.at(row, 2, far_kv)
    branch = _Branch(row, (near, far), (near_on, far_on), section, limit, is_turned=near_kv < far_kv)
    branch.tap = taps.get((row["id"], 1))
    return _rated(draft, branch, KILO * row["rated_s"], (row["rated_u1"] / near_kv, row["rated_u2"] / far_kv))


def _three_windings(draft: Draft, row: Row, limits: Limits, taps: dict[tuple[str, int], RatioTap]) -> list[_Branch]:
    """Return a three-winding transformer as three legs that meet at a star point on the highest voltage level."""
    places = {side: draft.place(row, side) for side in (1, 2, 3)}
    sides = sorted(places, key=lambda side: -draft.buses[places[side][0]].kv)
    star, is_used = draft.add_inner_bus(places[sides[0]][0]), any(on for _, on in places.values())
    legs = []
    for leg, side in zip(_LEGS, sides, strict=True):
        (bus, on), name = places[side], name_of(row)
        kv = draft.buses[bus].kv
        own = {"id": f"{row['id']} {leg}", "name": name and f"{name} {leg}"}
        section, limit = _winding(draft, row, side, kv, row["rated_u0"]), (limits.at(row, side, kv), math.inf)
        branch = _Branch(own, (bus, star), (on, is_used), section, limit, is_turned=leg != "hv")
        branch.tap = taps.get((row["id"], side))
        legs.append(_rated(draft, branch, KILO * row[f"rated_s{side}"], (row[f"rated_u{side}"] / kv, 1.0)))
    return legs


def _winding(draft: Draft, row: Row, side: int | str, near_kv: float, far_kv: float) -> Section:
    """Return a transformer, or the leg at one `side`, at its present taps."""
    columns = [f"rho{side}", f"alpha{side}", *(f"{part}{side}_at_current_tap" for part in "rxgb")]
    draft.require("transformer", row, *columns)
    rho, degrees, r, x, g, b = (row[column] for column in columns)
    if not rho > 0:
        draft.refuse("transformer", row, "has no usable ratio")
    ratio = cmath.rect(far_kv / near_kv / (rho or 1.0), -math.radians(degrees))
    return Section.per_unit(ratio, complex(r, x), (complex(g, b), 0j), far_kv)


def _rated(draft: Draft, branch: _Branch, kva: float, levels: tuple[float, float]) -> _Branch:
    """Make a branch a transformer, and record its nameplate. `levels` are its rated voltages in pu of its buses.

    Its limit becomes the same share of the rated current at both sides: the lower one, or without limits 100%.
    """
    most = min(limit * level for limit, level in zip(branch.limit, levels, strict=True))
    most = kva if math.isinf(most) and kva > 0 else most
    size = most if math.isfinite(most) else min(_UNRATED_KVA, 1 / (abs(branch.section.impedance) or 1 / _UNRATED_KVA))
    plate = Nameplate(size, levels[0 if branch.is_turned else 1], max_loading_percent=100 * most / size)
    if branch.tap:
        branch.tap = at_positions(branch.tap, branch.section, branch.is_turned)
        plate = describe_tap(draft, branch.row["id"], plate, branch.tap)
    draft.details.nameplates[branch.row["id"]] = plate
    return replace(branch, is_transformer=True, limit=(most / levels[0], most / levels[1]))
