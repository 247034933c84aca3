"""The asymmetric loads and sgens of a pandapower file, as parts that each have the same power on all their phases."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.formats.pandapower.draft import Draft, select
from opfd.formats.pandapower.frame import Frame
from opfd.formats.pandapower.net import Net

TABLES = ("asymmetric_load", "asymmetric_sgen")
PHASES = "abc"


class Parts(NamedTuple):
    """A table of the parts of asymmetric elements. In a delta, the phases a, b and c stand for ab, bc and ca."""

    ids: list[str]
    row: Indices  # of the element in its table
    bus: Indices
    in_service: Flags
    phases: Flags  # (p, 3) one phase, or all three
    kva: Complexes  # with the sign that the table has, and with `scaling`
    rating: Floats  # in kVA; 0 if the file gives none


def asymmetric_ids(net: Net) -> list[str]:
    """Return the ids of the asymmetric elements that are in service."""
    return [name for table in TABLES for name in select(net[table].ids, net[table].in_service)]


def asymmetric_buses(draft: Draft) -> set[int]:
    """Return the buses that have an asymmetric element in service."""
    places = (draft.place(draft.net[table]) for table in TABLES)
    return {row for bus, on in places for row in bus[on].tolist()}


def read_parts(draft: Draft, frame: Frame) -> Parts:
    """Return the parts of a table's elements.

    An element stays whole if it uses one phase, or all three alike, or if the solve is balanced. Any other has a part
    for each phase that it uses, with that phase after its id.
    """
    bus, on = draft.place(frame)
    asked = 1e3 * np.column_stack([frame.complex(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in PHASES])
    rated = 1e3 * np.column_stack([_rating(frame, f"sn_{phase}_mva") for phase in PHASES])
    is_used = (asked != 0) | (rated > 0)
    is_idle = ~is_used.any(axis=1)
    message = "These have neither a power nor a rating on any one phase, so a later reading is shared by all three"
    frame.warn("phase_data_assumed", message, is_idle & draft.by_phase)
    is_used[is_idle] = True
    size = np.where(asked.any(axis=1, keepdims=True), abs(asked), is_used)
    rated = np.where(rated > 0, rated, 1e3 * _rating(frame, "sn_mva")[:, None] * size / size.sum(axis=1)[:, None])

    is_even = (asked == asked[:, :1]).all(axis=1) & (rated == rated[:, :1]).all(axis=1) & is_used.all(axis=1)
    is_whole = is_even | (not draft.by_phase)
    row, phase = np.where(is_whole[:, None], (True, False, False), is_used).nonzero()
    phases = is_whole[row, None] | (phase[:, None] == np.arange(3))
    is_split = np.bincount(row, minlength=len(frame)) > 1
    ids = [
        f"{frame.ids[at]} {PHASES[own]}" if is_split[at] else frame.ids[at] for at, own in zip(row, phase, strict=True)
    ]
    kva = (asked[row] * phases).sum(axis=1) * frame.numbers("scaling", 1.0)[row]
    return Parts(ids, row, bus[row], on[row], phases, kva, (rated[row] * phases).sum(axis=1))


def _rating(frame: Frame, column: str) -> Floats:
    return np.nan_to_num(frame.known(column)).clip(0)


def are_controlled(draft: Draft, sgens: Parts) -> Flags:
    """Return which parts of the asymmetric sgens become devices."""
    return (sgens.kva.real >= 0) & draft.control_sgens
