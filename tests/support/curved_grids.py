"""Seeded random grids whose inverters follow curves, and what such an inverter does by the manual's definition."""

import random

import numpy as np

from opfd.formats.snapshot.writer.document import write_snapshot
from tests.support.grids import random_snapshot
from tests.support.opendss_feeders import random_feeder
from tests.support.opendss_scripts import read

VOLT_VAR = [[0.92, 0.44], [0.98, 0], [1.02, 0], [1.08, -0.44]]
VOLT_WATT = [[1.04, 1], [1.08, 0.2]]
WATT_VAR = [[0.5, 0], [1, -0.33]]
UNBALANCED_EVERY = 3  # every third seed gives an unbalanced feeder


def curved_grid(seed):
    """Return a snapshot in which most generating devices have curves, and some take no setpoint."""
    rng = random.Random(f"curves {seed}")
    snapshot = random_snapshot(seed) if seed % UNBALANCED_EVERY else _converted(random_feeder(seed))
    settings, deaf_share = [_settings(rng) for _ in range(rng.choice((1, 2, 5)))], rng.choice((0, 0.1, 0.3, 0.6))
    for device in snapshot.get("devices", []):
        if device.get("kind") == "pv" and not device.get("p_min_kw") and rng.random() < 0.85:
            device |= rng.choice(settings) | ({"controllable": False} if rng.random() < deaf_share else {})
    return snapshot


def _converted(feeder):
    return write_snapshot(read(feeder.script, v_min_pu=feeder.band[0], v_max_pu=feeder.band[1]))[0]


def _settings(rng):
    """Return one inverter's curves. They begin at low enough voltages to act, and some are steep."""
    start, width, depth = rng.uniform(1.0, 1.04), rng.choice((0.01, 0.03, 0.06)), rng.choice((0.3, 0.44, 0.6))
    volt_var = [[1.96 - start - width, depth], [1.96 - start, 0], [start, 0], [start + width, -depth]]
    knee = rng.uniform(1.02, 1.07)
    volt_watt = [[knee, 1], [knee + rng.choice((0.02, 0.04)), rng.choice((0, 0.2))]]
    watt_var = [[rng.choice((0.2, 0.5)), 0], [1, -depth]]
    for_q = rng.choice(({"volt_var": volt_var},) * 3 + ({"watt_var": watt_var}, {}))
    return for_q | ({"volt_watt": volt_watt} if not for_q or rng.random() < 0.6 else {})


def output_of(device, vm_pu, p_kw, q_kvar):
    """Return the kW and kvar of a generating device at this voltage, if it is told these."""
    rating = device["s_max_kva"]

    def curve(name, x, otherwise):
        return rating * np.interp(x, *zip(*device[name], strict=True)) if name in device else otherwise

    if not device.get("controllable", True):
        p_kw, q_kvar = device.get("p_max_kw", rating), 0.0
    p_kw = min(p_kw, device.get("p_max_kw", rating), curve("volt_watt", vm_pu, rating))
    for _ in range(60):
        q_kvar = curve("watt_var", p_kw / rating, curve("volt_var", vm_pu, q_kvar))
        excess = np.hypot(p_kw, q_kvar) - rating
        p_kw -= max(excess, 0) * 0.7
    return p_kw, q_kvar
