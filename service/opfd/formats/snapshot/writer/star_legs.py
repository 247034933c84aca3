"""The legs of three-winding transformers whose impedance is negative, as one leg's often is.

A snapshot's transformer has a positive reactance, so such a leg is written with a series capacitor at its star point.
"""

from typing import NamedTuple

import numpy as np

from opfd.formats.snapshot.writer.draft import Element, Writer, element

_LEAST_PERCENT = 0.1  # the short-circuit voltage of a leg that has no impedance
_NO_BAND = {"v_min_pu": 0.0, "v_max_pu": 10.0}


class Capacitor(NamedTuple):
    """The series capacitor between a leg and its star point."""

    end: int  # the leg's end that is at the star point
    x_ohm: float


def make_inductive(writer: Writer) -> dict[int, Capacitor]:
    """Give each leg a positive impedance in place, and return by row the capacitors that make up for that."""
    branches, buses = writer.network.branches, writer.network.buses
    is_star = np.bincount(branches.ends[branches.is_transformer].ravel(), minlength=len(buses.vn_kv)) == 3
    is_star[: len(buses.ids)] = False
    at_star = is_star[branches.ends] & (branches.shunt == 0)
    is_leg, impedance = at_star.any(axis=1), branches.impedance[:, 0]
    negative = is_leg & (impedance.real < 0)
    message = "A snapshot has no negative resistance, so it becomes 0 in this leg of a three-winding transformer"
    writer.findings.warn_rows("resistance_left_out", message, branches.ids, negative)
    branches.impedance.real[negative] = 0
    capacitors = {}
    for row in np.flatnonzero(is_leg & ((impedance.imag < 0) | (impedance == 0))).tolist():
        end, x = int(at_star[row].argmax()), impedance[row].imag
        positive = -x or _LEAST_PERCENT / 100 / writer.details.nameplates[branches.ids[row]].kva
        kv = buses.vn_kv[branches.ends[row, end]] * (abs(branches.ratio[row]) if end == 0 else 1)
        capacitors[row] = Capacitor(end, (x - positive) * 1e3 * kv**2)
        branches.impedance.imag[row] = positive
    return capacitors


def write_capacitor(writer: Writer, row: int, leg: Element, capacitor: Capacitor) -> None:
    """Put the capacitor and a bus for it between a leg and its star point. `leg` has the leg's fields."""
    branches, side = writer.network.branches, ("hv_bus", "lv_bus")[capacitor.end]
    name, kv = branches.ids[row], writer.network.buses.vn_kv[branches.ends[row, capacitor.end]]
    star, leg[side] = leg[side], f"inside {name}"
    writer.tables["buses"].append(element(id=leg[side], vn_kv=kv, **_NO_BAND))
    line = element(id=f"{name} series", from_bus=star, to_bus=leg[side], r_ohm=0.0, x_ohm=capacitor.x_ohm)
    writer.tables["lines"].append(line)
