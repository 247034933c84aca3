"""Reads the data that `runpp_3ph` needs beyond the positive sequence: of lines, transformers and ext_grids.

A balanced solve needs none of it, so a value that is missing or unusable is no input error. The element then lacks its
zero sequence.
"""

import math

import numpy as np

from opfd.arrays import Complexes, Flags, Floats
from opfd.formats.pandapower.draft import Draft
from opfd.formats.pandapower.frame import SMALLEST, Frame
from opfd.grid.unbalanced.sequence_circuits import EARTHED, SequenceCircuits, parse_vector_group

_VOLTAGE_FACTOR = 1.1  # c of IEC 60909, with which `runpp_3ph` derives an impedance from a short-circuit power
_YZN_FACTOR = 1.1547  # `runpp_3ph` multiplies the zero-sequence admittance of a Yzn by this, and by the net's sn_mva
_GREATEST_RATIO = 1e6  # between the impedances of two sequences


def are_comparable(zero: Complexes, positive: Complexes) -> Flags:
    """Tell for each element whether its two sequence impedances give a phase matrix that is zero or has an inverse."""
    return (
        (zero.real >= 0)
        & (abs(zero) <= _GREATEST_RATIO * abs(positive))
        & (abs(positive) <= _GREATEST_RATIO * abs(zero))
    )


def _complex(frame: Frame, real: str, imaginary: str) -> Complexes:
    return np.asarray(frame.known(real) + 1j * frame.known(imaginary), np.complex128)


def of_lines(draft: Draft) -> tuple[Complexes, Floats]:
    """Return each line's zero-sequence impedance in Ω and susceptance in S. Those that the file lacks are NaN."""
    line = draft.net["line"]
    length, parallel = np.nan_to_num(line.known("length_km")), np.nan_to_num(line.known("parallel"), nan=1.0)
    farads = 1e-9 * line.known("c0_nf_per_km") * length * parallel
    return _complex(
        line, "r0_ohm_per_km", "x0_ohm_per_km"
    ) * length / parallel, 2 * np.pi * draft.net.frequency() * farads


def of_impedances(draft: Draft) -> tuple[Complexes, Floats]:
    """Return the same as `of_lines` for the table `impedance`. One that differs between its two directions is NaN."""
    frame = draft.net["impedance"]
    base_ohm = draft.buses.vn_kv[draft.place(frame, "from_bus")[0]] ** 2 / frame.known("sn_mva")
    there, back = (_complex(frame, f"r{way}0_pu", f"x{way}0_pu") for way in ("ft", "tf"))
    susceptance = np.nan_to_num(frame.known("bf0_pu")) + np.nan_to_num(frame.known("bt0_pu"))
    there[~np.isnan(back) & (back != there)] = np.nan
    return np.asarray(there * base_ohm, np.complex128), susceptance / base_ohm


def of_ext_grids(draft: Draft) -> tuple[Complexes, Complexes]:
    """Return each ext_grid's zero- and negative-sequence impedance in Ω. Those that the file lacks are NaN."""
    grid = draft.net["ext_grid"]
    mva, r_per_x = grid.known("s_sc_max_mva"), grid.known("rx_max")
    ohms = _VOLTAGE_FACTOR * draft.buses.vn_kv[draft.place(grid)[0]] ** 2 / np.where(mva > SMALLEST, mva, np.nan)
    reactance = np.where(r_per_x >= 0, ohms / np.hypot(r_per_x, 1), np.nan)
    return reactance * grid.known("x0x_max") * (grid.known("r0x0_max") + 1j), reactance * (r_per_x + 1j)


def of_transformers(draft: Draft, base_ohm: Floats) -> list[SequenceCircuits | None]:
    """Return each transformer's sequence circuits without their shift, or None if the file lacks a value.

    `base_ohm` has the base impedance of one unit's two windings at their present taps.
    """
    trafo = draft.net["trafo"]
    # As in pandapower, a zero stands for the value of the positive sequence.
    whole, real = (
        np.where(trafo.known(f"{name}0_percent") == 0, trafo.known(f"{name}_percent"), trafo.known(f"{name}0_percent"))
        for name in ("vk", "vkr")
    )
    leakage = np.where((real >= 0) & (whole > 0), real + 1j * np.sqrt(whole**2 - real**2), np.nan)
    r_per_x, share = trafo.known("mag0_rx"), trafo.known("si0_hv_partial")
    magnetising = whole * trafo.known("mag0_percent") / 100 * (r_per_x + 1j) / np.hypot(r_per_x, 1)
    legs = leakage[:, None] * np.column_stack([share, 1 - share])
    legs[(share < 0) | (share > 1) | ~(magnetising.imag > 0) | (r_per_x < 0)] = np.nan
    earthing = np.nan_to_num(trafo.known("rn_ohm")) + 1j * np.nan_to_num(trafo.known("xn_ohm"))
    rows = zip(trafo.words("vector_group"), legs, magnetising.tolist(), 300 * earthing[:, None] / base_ohm, strict=True)
    base_mva = draft.net.number("sn_mva", 1.0) or math.nan
    found = [_circuits(*row, base_mva) for row in rows]
    is_scaled = np.array([one is not None and one.kinds == ("y", "zn") and base_mva != 1 for one in found], np.bool_)
    message = (
        f"As in runpp_3ph, the zero-sequence impedance of a Yzn is divided by the net's sn_mva of {base_mva:g}, for"
    )
    trafo.warn("phase_data_assumed", message, is_scaled)
    return found


def _circuits(
    text: str, legs: Complexes, magnetising: complex, earthing: Complexes, base_mva: float
) -> SequenceCircuits | None:
    """Return one transformer's circuits. `earthing` is three times its neutral's impedance, in percent of each side."""
    if (group := parse_vector_group(text)) is None:
        return None
    kinds = group[:2]
    if not (earthed := [side for side, kind in enumerate(kinds) if kind in EARTHED]):
        return SequenceCircuits(kinds, 0.0, (0j, 0j))
    if kinds == ("y", "zn"):
        legs = np.array([0, (legs[1] + magnetising) / (_YZN_FACTOR * base_mva)])
    legs[earthed[0]] += earthing[earthed[0]]
    circuits = SequenceCircuits(kinds, 0.0, (legs.item(0), legs.item(1)), magnetising)
    return circuits if circuits.is_usable() else None
