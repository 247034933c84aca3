"""Finds each bus's nominal voltage, which a script does not state."""

import math
from collections import defaultdict

import numpy as np

from opfd.arrays import Floats
from opfd.formats.opendss.circuit import Circuit
from opfd.grid.unbalanced.feeder import Feeder

_NEAR = 0.25  # relative; a voltage base further than this from a bus's voltage does not apply to it
_LEAST_KV = 1e-4


def set_levels(feeder: Feeder, circuit: Circuit, no_load_kv: Floats) -> None:
    """Set each bus's nominal voltage to the script's base that is nearest to its voltage at no load and neutral taps.

    If no base is near, that voltage itself is used.
    """
    kv = np.where(no_load_kv > _LEAST_KV, no_load_kv, np.nan)
    if circuit.voltage_bases:
        bases = np.array(circuit.voltage_bases)
        off = abs(1 - np.nan_to_num(kv)[:, None] / bases)
        kv = np.where(off.min(axis=1) < _NEAR, bases[off.argmin(axis=1)], kv)
    for bus, level in zip(feeder.buses, kv.tolist(), strict=True):
        bus.vn_kv = circuit.bus_kv.get(bus.id, level)
    if np.isnan(kv).any():
        _guess_dead(feeder)


def _guess_dead(feeder: Feeder) -> None:
    """Give each de-energised bus the level of a bus that lines connect it to, or else of a winding or load there."""
    buses, neighbours = feeder.buses, defaultdict(list)
    for line in feeder.lines:
        near, far = line.ends[0].bus, line.ends[1].bus
        neighbours[near].append(far)
        neighbours[far].append(near)
    rated = [(one.bus, one.coils[0], one.kv) for transformer in feeder.transformers for one in transformer.windings]
    rated += [(at.bus, at.ports[0], at.kv) for at in feeder.device_connections + [load.at for load in feeder.loads]]
    hints = [(other, bus.vn_kv) for row, bus in enumerate(buses) if bus.vn_kv > 0 for other in neighbours[row]]
    hints += [(row, kv if all(1 <= node <= 3 for node in pair) else math.sqrt(3) * kv) for row, pair, kv in rated]
    upstream = max((bus.vn_kv for bus in buses if bus.vn_kv > 0), default=1.0)
    for first, kv in [*hints, *((row, upstream) for row in range(len(buses)))]:
        reached = [first]
        for row in reached:
            if math.isnan(buses[row].vn_kv):
                buses[row].vn_kv = kv
                reached += neighbours[row]
