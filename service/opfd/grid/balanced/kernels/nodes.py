"""Combines the bands, loads and shunts of the buses that share a node."""

import math

import numpy as np

from opfd.arrays import Complexes, Floats, Indices
from opfd.jit.compiled import kernel
from opfd.solver.problem import HIGH, LOW

SAME = 1e-9  # two voltages in pu, or two angles, count as equal within this


@kernel
def enforced_bands(v_min: Floats, v_max: Floats, v_held: Floats, site: Indices) -> tuple[Floats, Indices, Indices]:
    """Return each bus's band as it is enforced. A held voltage is a measurement, so it replaces its site's bands.

    A site is a set of buses with no impedance between them. Also return the buses whose band excludes the held
    voltage, and the buses that are held at a different voltage from the rest of their site.
    """
    n = len(site)
    band, at_site, holder = np.empty((n, 2)), np.zeros(n), np.empty(n, np.int64)
    outside, clashing, outsiders, clashes = np.empty(n, np.int64), np.empty(n, np.int64), 0, 0
    for i in range(n):
        if v_held[i] > 0:
            at_site[site[i]], holder[site[i]] = v_held[i], i
    for i in range(n):
        held = at_site[site[i]]
        band[i, LOW], band[i, HIGH] = (v_min[i], v_max[i]) if held == 0 else (0.0, math.inf)
        if held > 0 and holder[site[i]] == i:  # hold only one bus of a site, or no power could flow within it
            band[i, LOW] = band[i, HIGH] = v_held[i]
        if held > 0 and not v_min[i] - SAME <= held <= v_max[i] + SAME:
            outside[outsiders] = i
            outsiders += 1
        if abs(v_held[i] - held) > SAME:
            clashing[clashes] = i
            clashes += 1
    return band, outside[:outsiders], clashing[:clashes]


@kernel
def at_nodes(
    node: Indices, count: int, bus_band: Floats, load: Complexes, shunt: Complexes, base: float
) -> tuple[Floats, Complexes, Complexes]:
    """Return each node's band, load and shunt per unit. The band is empty if those of its buses do not overlap."""
    band, loads, shunts = np.empty((count, 2)), np.empty(count, np.complex128), np.empty(count, np.complex128)
    for at in range(count):
        band[at, LOW], band[at, HIGH], loads[at], shunts[at] = 0.0, math.inf, 0j, 0j
    for i in range(len(node)):
        at = node[i]
        if at >= 0:
            band[at, LOW], band[at, HIGH] = max(band[at, LOW], bus_band[i, LOW]), min(band[at, HIGH], bus_band[i, HIGH])
            loads[at] += load[i] * (1 / base)
            shunts[at] += shunt[i] * (1 / base)
    for i in range(len(node)):  # two bands that only touch must not count as a held voltage
        if node[i] >= 0 and band[node[i], LOW] == band[node[i], HIGH]:
            band[node[i], HIGH] += SAME
    for i in range(len(node)):
        if node[i] >= 0 and bus_band[i, LOW] == bus_band[i, HIGH] == band[node[i], LOW]:
            band[node[i], HIGH] = min(band[node[i], HIGH], bus_band[i, HIGH])
    return band, loads, shunts
