"""Converts the data of lines and transformers to π sections, and π sections to admittances.

All values are per unit on 1 kVA, as `grid.balanced.network.Branches` describes them.
"""

import math
from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.jit.compiled import formula, kernel, subroutine
from opfd.solver.problem import FROM, FROM_FROM, FROM_TO, NO_IMPEDANCE, TO, TO_FROM, TO_TO

LEAST_DROP = 1e-8
"""A branch whose voltage drop at its largest possible flow is below this many pu is given that drop. With a smaller
one, the rounding of the voltages would swamp the flow that is computed from their difference."""
TRUE_IMPEDANCE_FACTOR = 30
"""An impedance other than zero decides how a loop shares its current. So at the branch's own flow limit, its drop may
be this many times smaller than LEAST_DROP before it is raised."""


class Lines(NamedTuple):
    from_bus: Indices
    to_bus: Indices
    r_ohm: Floats
    x_ohm: Floats
    g_us: Floats
    b_us: Floats
    i_max_a: Floats  # NaN for no limit


class Transformers(NamedTuple):
    hv_bus: Indices
    lv_bus: Indices
    tap_on_lv: Flags
    sn_kva: Floats
    vn_hv_kv: Floats
    vn_lv_kv: Floats
    vk_percent: Floats
    vkr_percent: Floats
    pfe_kw: Floats
    i0_percent: Floats
    shift_deg: Floats
    tap_pos: Floats
    tap_step_percent: Floats
    max_loading_percent: Floats


class Sections(NamedTuple):
    ends: Indices
    impedance: Complexes
    shunt: Complexes
    ratio: Complexes
    limit: Floats
    rating: Floats
    angle_limit: Floats


@formula
def _inverse(z: complex) -> complex:
    size = z.real * z.real + z.imag * z.imag
    return complex(z.real / size, -z.imag / size)


@subroutine
def _fill_lines(out: Sections, lines: Lines, level_kv: Floats) -> None:
    """Write the π section of each line into the first rows of `out`."""
    for k in range(len(lines.from_bus)):
        kv = level_kv[lines.from_bus[k]]
        base_ohm = 1e3 * kv * kv
        r, x = lines.r_ohm[k] / base_ohm, lines.x_ohm[k] / base_ohm
        limit = math.inf if math.isnan(lines.i_max_a[k]) else math.sqrt(3) * kv * lines.i_max_a[k]
        out.ends[k, FROM], out.ends[k, TO], out.ratio[k] = lines.from_bus[k], lines.to_bus[k], 1
        for end in range(2):
            out.impedance[k, end] = complex(r, x) if abs(r) + abs(x) >= NO_IMPEDANCE else 0j
            out.shunt[k, end] = complex(lines.g_us[k], lines.b_us[k]) * (0.5e-6 * base_ohm)
            out.limit[k, end] = out.rating[k, end] = limit


@subroutine
def _fill_transformers(out: Sections, first: int, data: Transformers, level_kv: Floats) -> None:
    """Write the π section of each transformer into `out`, from row `first` on.

    The T circuit lies on the low-voltage side of the ideal transformer, and is turned into its equivalent π.
    """
    for t in range(len(data.hv_bus)):
        k, sn_kva, shift = first + t, data.sn_kva[t], math.radians(data.shift_deg[t])
        rated_hv, rated_lv = data.vn_hv_kv[t] / level_kv[data.hv_bus[t]], data.vn_lv_kv[t] / level_kv[data.lv_bus[t]]
        tap = 1 + data.tap_pos[t] * data.tap_step_percent[t] / 100
        tapped_hv, tapped_lv = (rated_hv, rated_lv * tap) if data.tap_on_lv[t] else (rated_hv * tap, rated_lv)
        out.ends[k, FROM], out.ends[k, TO] = data.hv_bus[t], data.lv_bus[t]
        out.ratio[k] = tapped_hv / tapped_lv * complex(math.cos(shift), math.sin(shift))
        out.rating[k, FROM], out.rating[k, TO] = sn_kva / rated_hv, sn_kva / rated_lv

        own_base, vk, vkr = tapped_lv * tapped_lv / sn_kva, data.vk_percent[t], data.vkr_percent[t]
        series = complex(vkr, math.sqrt((vk - vkr) * (vk + vkr))) * (own_base / 100)
        iron, no_load = data.pfe_kw[t] / sn_kva, data.i0_percent[t] / 100
        magnetising = complex(iron, -math.sqrt(max((no_load - iron) * (no_load + iron), 0.0))) * (1 / own_base)
        t_to_pi = 1 + series * magnetising * 0.25
        for end in range(2):
            out.impedance[k, end], out.shunt[k, end] = series * t_to_pi, magnetising * _inverse(2 * t_to_pi)
            out.limit[k, end] = out.rating[k, end] * (data.max_loading_percent[t] / 100)


@kernel
def pi_sections(lines: Lines, transformers: Transformers, level_kv: Floats) -> Sections:
    """Return the π sections of the lines, followed by those of the transformers."""
    m = len(lines.from_bus) + len(transformers.hv_bus)
    out = Sections(
        np.empty((m, 2), np.int64),
        np.empty((m, 2), np.complex128),
        np.empty((m, 2), np.complex128),
        np.empty(m, np.complex128),
        np.empty((m, 2)),
        np.empty((m, 2)),
        np.empty((m, 2)),
    )
    _fill_lines(out, lines, level_kv)
    _fill_transformers(out, len(lines.from_bus), transformers, level_kv)
    for k in range(m):
        out.angle_limit[k, 0], out.angle_limit[k, 1] = -math.inf, math.inf
    return out


@kernel
def admittances(
    impedance: Complexes, shunt: Complexes, ratio: Complexes, limit: Floats, fused: Flags, most_flow: float
) -> Complexes:
    """Return the (m, 4) admittances of the branches, laid out as Problem.admittance.

    A fused branch, whose buses are merged into one node, has only its shunts. `most_flow` is the most that any branch
    could carry, in kVA.
    """
    y = np.empty((len(ratio), 4), np.complex128)
    for k in range(len(ratio)):
        z = impedance[k, FROM]
        size, least = math.sqrt(z.real * z.real + z.imag * z.imag), LEAST_DROP / min(limit[k, FROM], most_flow)
        if size > 0:
            least = max(least / TRUE_IMPEDANCE_FACTOR, LEAST_DROP / most_flow)
        if fused[k]:
            at_from = at_to = 0j
        elif size < least:  # an ideal connection loses nothing, so it becomes a reactance
            at_from = at_to = _inverse(z * (least / size) if size > 0 else complex(0, least))
        else:
            at_from, at_to = _inverse(z), _inverse(impedance[k, TO])
        through = _inverse(ratio[k])
        y[k, FROM_FROM] = (at_from + shunt[k, FROM]) * (through.real * through.real + through.imag * through.imag)
        y[k, FROM_TO] = -at_from * through.conjugate()
        y[k, TO_FROM] = -at_to * through
        y[k, TO_TO] = at_to + shunt[k, TO]
    return y
