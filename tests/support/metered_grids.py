"""Seeded random grids with uncertain loads and noisy meters, each with the real grid that its meters were read from.

The real grid is drawn from exactly the distribution that the snapshot states, and so is the noise of every meter. An
estimate's deviations and confidence should therefore be true on average over the seeds.
"""

import copy
import random
import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from opfd.formats.snapshot.writer.document import write_snapshot
from tests.support import contract
from tests.support.grids import random_snapshot
from tests.support.opendss_feeders import ROOT_3, random_feeder
from tests.support.opendss_scripts import read
from tests.support.real_flows import ENDS, balanced_flow, unbalanced_flow

CONFIDENCES = (90, 95, 99)
METERED_SHARES = (0, 0.03, 0.1, 0.1, 0.3, 0.3, 0.8)  # of the elements
DEFAULT_STD_PU = 0.005  # of a voltage meter that states none
FINEST_A = 0.1  # no meter of a flow is more exact than this current, or than the power that it carries
MOST_PRESENT_EXCESS_PU = 0.05  # the present outputs are halved until no voltage is further above its band
HALVINGS = 4


class MeteredGrid(NamedTuple):
    """A snapshot for opfd, and the truth that opfd does not see."""

    model: str  # "balanced" or "unbalanced"
    snapshot: dict
    options: dict
    real: dict  # the snapshot with the real loads and source voltages
    flow: Callable  # the RealFlow at given outputs and taps, or None
    oddities: list[str]


def metered_grid(seed, *, buses=None):
    """Return the grid of a seed, or None if its real grid has no power flow. Every third seed is unbalanced.

    `buses` is about how many a balanced grid has, and is drawn if it is not given.
    """
    rng = random.Random(f"metered {seed}")
    options = {"confidence_percent": rng.choice(CONFIDENCES)}
    if seed % 3 == 2:
        feeder = _with_unmetered_pv(rng, random_feeder(seed))
        snapshot = write_snapshot(read(feeder.script, v_min_pu=feeder.band[0], v_max_pu=feeder.band[1]))[0]
        model, oddities, solve = "unbalanced", feeder.oddities, partial(unbalanced_flow, feeder, snapshot)
        options["taps"] = rng.choice(["held", "optimised"])
    else:
        snapshot = random_snapshot(seed, buses=buses)
        model, oddities, solve = "balanced", snapshot["meta"]["oddities"], balanced_flow
        _add_pv_and_taps(rng, snapshot)
    _add_deviations(rng, snapshot)
    real = _real_grid(rng, snapshot)
    flow, share = partial(solve, real), rng.choice(METERED_SHARES)
    metered_flow = partial(flow, regulating=False) if model == "balanced" else flow  # a measured Q must be the real one
    for halving in range(HALVINGS):
        present = metered_flow(_meter_devices(rng, snapshot, 0.5**halving) if share else {})
        if present and all(by < MOST_PRESENT_EXCESS_PU for key, by in present.excess.items() if key[2] == "v_max"):
            break
    if present is None:
        return None
    _meter_grid(rng, snapshot, present.readings, share)
    return MeteredGrid(model, snapshot, options, real, flow, oddities)


def _with_unmetered_pv(rng, feeder):
    """Return the feeder with a negative load beside some of its loads."""
    lines = [
        f"New Load.sun-{name} {place} kw={-rng.uniform(0.5, 2) * float(kw):.4g} kvar=0 vminpu=0.5 vmaxpu=1.5"
        for name, place, kw in re.findall(r"^New Load\.(\w+) (.*) kw=(\S+)", feeder.script, re.MULTILINE)
        if rng.random() < 0.2
    ]
    return feeder._replace(script="\n".join([feeder.script, *lines]))


def _add_pv_and_taps(rng, snapshot):
    """Put a negative load beside some loads of a balanced grid, and let opfd set the taps of some grids."""
    snapshot["loads"] += [
        {"id": f"sun-{load['id']}", "bus": load["bus"], "p_kw": -rng.uniform(0.5, 2) * load["p_kw"], "q_kvar": 0.0}
        for load in snapshot["loads"]
        if rng.random() < 0.2
    ]
    for row in snapshot["transformers"] if rng.random() < 0.3 else ():
        if "tap_pos" in row:
            row |= {"tap_controllable": True, "tap_min": -3, "tap_max": 3}


def _add_deviations(rng, snapshot):
    """State what is uncertain. If no load is, the sources are."""
    percents = {"homes": rng.uniform(5, 25), "shops": rng.uniform(5, 25), "sun": rng.uniform(10, 30)}
    snapshot["load_groups"] = [{"id": name, "std_percent": percent} for name, percent in percents.items()]
    usual, is_uncertain = rng.uniform(0.1, 0.5), False
    for load in snapshot["loads"]:
        if load.get("in_service", True) and rng.random() < 0.9 and not load["id"].startswith("storage."):
            share, is_uncertain = usual * rng.uniform(0.5, 1.5), True
            load |= {"p_std_kw": share * abs(load["p_kw"]), "q_std_kvar": share * abs(load["q_kvar"])}
            load["group"] = "sun" if load["p_kw"] < 0 else rng.choice(["homes", "homes", "shops", None])
    for source in snapshot["sources"] if rng.random() < 0.35 or not is_uncertain else ():
        source["vm_std_pu"] = rng.uniform(0.001, 0.008)


def _real_grid(rng, snapshot):
    """Draw the real loads and source voltages."""
    real = copy.deepcopy(snapshot)
    factors = {group["id"]: rng.gauss(1, group["std_percent"] / 100) for group in real["load_groups"]}
    for load in real["loads"]:
        for field, std in (("p_kw", "p_std_kw"), ("q_kvar", "q_std_kvar")):
            load[field] = rng.gauss(load[field] * factors.get(load.get("group"), 1), load.get(std, 0))
    for source in real["sources"]:
        source["vm_pu"] = rng.gauss(source["vm_pu"], source.get("vm_std_pu", 0))
    return real


def _meter_devices(rng, snapshot, most):
    """Give each device a reading of up to the share `most` of its range, and return the real outputs."""
    outputs, level = {}, most * rng.uniform(0.1, 1)
    for device in snapshot["devices"]:
        if device.get("in_service", True) and device["s_max_kva"]:
            able = contract.capability(device)
            kw = level * rng.uniform(able.p_min, able.p_max)
            kvar = min(max(rng.uniform(-0.3, 0.2) * abs(kw), able.q_min), able.q_max)
            std = rng.choice([0, 0, rng.uniform(0.01, 0.05) * abs(kw)])
            device |= {"measured_p_kw": kw, "measured_q_kvar": kvar, "measured_std_kw": std or None}
            outputs[device["id"]] = rng.gauss(kw, std), rng.gauss(kvar, std)
    return outputs


def _meter_grid(rng, snapshot, readings, share):
    """Put noisy meters on about this share of the energised buses, branches, sources and loads."""
    kv = {bus["id"]: bus["vn_kv"] for bus in snapshot["buses"]}
    for table in ("buses", *ENDS, "sources", "loads"):
        own_share = share * rng.choice([0, 1, 1, 2]) * (3 if table in ("transformers", "sources") else 1)
        for row in snapshot[table]:
            # opfd has no flow for a line with neither impedance nor limit, and says so.
            is_link = row.get("r_ohm") == row.get("x_ohm") == 0 and "i_max_a" not in row
            if (exact := readings.get((table, row["id"]))) and rng.random() < own_share and not is_link:
                row |= _voltage_meter(rng, row, exact) if table == "buses" else _flow_meter(rng, table, row, exact, kv)


def _voltage_meter(rng, bus, exact):
    field, std = rng.choice(["vm_pu", "v_kv"]), rng.choice([None, 0.001, 0.002, 0.004])
    field = field if field in exact else "vm_pu"
    value = exact[field][0]
    unit = 1 if field == "vm_pu" else bus["vn_kv"] / (ROOT_3 if isinstance(value, list) else 1)
    return {f"measured_{field}": _noisy(rng, value, unit * (std or DEFAULT_STD_PU)), "measured_std_pu": std}


def _flow_meter(rng, table, row, exact, kv):
    """Return the fields of a meter of some of P, Q and the current, at one end of a branch or at both."""
    end = rng.randrange(2)
    if table in ENDS:
        bus = row["windings"][end]["bus"] if "windings" in row else row[f"{ENDS[table][end]}_bus"]
        ends = ENDS[table] if rng.random() < 0.15 else ENDS[table][end : end + 1]
        kinds = rng.choice(["pq", "pq", "pqi", "i", "i", "p"])
        fields = [field for field in exact if field[0] in kinds and field.split("_")[1] in ends]
    else:
        bus, fields = row["bus"], rng.choice([["p_kw", "q_kvar"]] * 2 + [["p_kw"]])
    meter, form, accuracy = {}, rng.choice([0, -1]), rng.uniform(0.005, 0.03)
    for name, kinds, finest in (("kw", "pq", FINEST_A * ROOT_3 * kv[bus]), ("a", "i", FINEST_A)):
        if values := {field: exact[field][form] for field in fields if field[0] in kinds}:
            std = finest + accuracy * float(np.nanmax(abs(np.array(list(values.values()), float))))
            meter |= {f"measured_{field}": _noisy(rng, value, std) for field, value in values.items()}
            meter[f"measured_std_{name}"] = std
    return meter


def _noisy(rng, value, std):
    """Add noise to a value, or to a list by phase, of which some phases then lose their meter."""
    if isinstance(value, list):
        return [None if one is None or rng.random() < 0.15 else rng.gauss(one, std) for one in value]
    return rng.gauss(value, std)
