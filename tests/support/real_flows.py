"""The power flow of a real grid, in the terms of meters, results and limits. Nothing here comes from opfd.

pandapower solves a balanced grid, and the OpenDSS engine an unbalanced one. In both functions, `real` is a snapshot
with the real loads and source voltages, `outputs` maps the devices' ids to (kW, kvar), and `taps` are a result's.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from tests.support import contract
from tests.support.opendss_engine import complexes, engine_terminals
from tests.support.opendss_feeders import ROOT_3
from tests.support.opendss_replay import Replay
from tests.support.replay import replay_once

ENDS = {"lines": ("from", "to"), "transformers": ("hv", "lv")}
PHASES, NEUTRAL = (1, 2, 3), 4
_LETTERS = {0: "", 1: "a", 2: "b", 3: "c", NEUTRAL: "n"}


class RealFlow(NamedTuple):
    """What is true of the energised elements. A phase is None in a balanced grid."""

    readings: dict  # by (table, id), for each `measured_` field the exact values that a meter may show
    vm_pu: dict  # by (bus, node), where the node is None in a balanced grid
    loading_percent: dict  # by (table, id, phase)
    excess: dict  # by (table, id, limit, phase): pu beyond a band, else a share of the limit; negative inside


def balanced_flow(real, outputs, taps=(), regulating=True):
    """Return pandapower's power flow, or None if it finds none.

    If `regulating`, a machine on a bus whose band has no width holds that voltage, and otherwise it gives its output.
    """
    positions = {tap["id"]: {"tap_pos": tap["tap_pos"]} for tap in taps}
    real = real | {"transformers": [row | positions.get(row["id"], {}) for row in real["transformers"]]}
    if (replay := replay_once(real, outputs, regulating)) is None:
        return None
    net, buses, flow = replay.net, {bus["id"]: bus for bus in real["buses"]}, RealFlow({}, {}, {}, {})
    for bus, vm in replay.vm_pu.items():
        flow.readings["buses", bus] = {"vm_pu": [vm], "v_kv": [vm * buses[bus]["vn_kv"]]}
        flow.vm_pu[bus, None] = vm
    for table, name in (("lines", "line"), ("transformers", "trafo")):
        for own, row in zip(net[name].name, net[f"res_{name}"].to_dict("records"), strict=True):
            if math.isfinite(row["loading_percent"]):
                flow.loading_percent[table, own, None] = row["loading_percent"]
                flow.readings[table, own] = {
                    f"{what}_{end}_{unit}": [1e3 * row[f"{what}_{end}_{theirs}"]]
                    for what, unit, theirs in (("p", "kw", "mw"), ("q", "kvar", "mvar"), ("i", "a", "ka"))
                    for end in ENDS[table]
                }
    for source, row in zip(contract.rows(real, "sources"), net.res_ext_grid.itertuples(), strict=True):
        flow.readings["sources", source["id"]] = {"p_kw": [1e3 * row.p_mw], "q_kvar": [1e3 * row.q_mvar]}
        flow.excess.update(_source_excess(source, 1e3 * row.p_mw, 1e3 * row.q_mvar, real))
    for load in contract.rows(real, "loads"):
        if load["bus"] in replay.vm_pu:
            flow.readings["loads", load["id"]] = {"p_kw": [load["p_kw"]], "q_kvar": [load["q_kvar"]]}
    for (table, own, limit), excess in replay.excess.items():
        # A band without width can have no margin, so no confidence is stated for it.
        if table in ENDS or (table == "buses" and len(set(contract.band(buses[own]))) == 2):
            flow.excess[table, own, limit, None] = excess
    return flow


def _source_excess(source, kw, kvar, snapshot):
    """Return how far a source is beyond each of its limits, as a share of the devices' ratings."""
    able, size = contract.source_range(source), max(1.0, sum(row["s_max_kva"] for row in snapshot["devices"]))
    beyond = {
        "p_min": able.p_min - kw,
        "p_max": kw - able.p_max,
        "q_min": able.q_min - kvar,
        "q_max": kvar - able.q_max,
    }
    return {("sources", source["id"], limit, None): value / size for limit, value in beyond.items()}


def unbalanced_flow(feeder, snapshot, real, outputs, taps=()):
    """Return the engine's power flow, or None if it finds none. `snapshot` is the feeder's script, converted."""
    replay = Replay("\n".join([feeder.script, *_real_taps(real, taps)]), feeder.band)
    _make_real(replay, snapshot, real)
    if (solved := replay.flow(outputs)) is None:
        return None
    volts = defaultdict(dict)
    for name, value in zip(replay.nodes[1:], solved.volts[1:].tolist(), strict=True):
        bus, node = name.split(".")
        volts[bus] |= {0: 0j, int(node): value}
    flow = RealFlow({}, {}, {}, {})
    _add_buses(flow, real, volts)
    for table in ("lines", "transformers", "sources", "loads"):
        for row in contract.rows(real, table):
            if row.get("listed", True):
                replay.circuit.SetActiveElement(row["id"])
                _add_flows(flow, table, row, replay.circuit.ActiveCktElement, volts)
    for table in ("loads", "devices"):
        for row in contract.rows(real, table):
            for first, second in row["ports"] if row["id"].startswith(("load.", "pvsystem.")) else ():
                level = abs(volts[row["bus"]][first] - volts[row["bus"]][second]) / (1e3 * row["rated_kv"])
                phase = _LETTERS[first] + _LETTERS[second % NEUTRAL]
                flow.excess[table, row["id"], "v_min", phase] = feeder.band[0] - level
                flow.excess[table, row["id"], "v_max", phase] = level - feeder.band[1]
    return flow


def _real_taps(real, taps):
    """Return the commands that put the regulators' taps where the result has them, or else where the snapshot has."""
    ratios = {
        row["id"]: 1 + row["tap_pos"] * row["tap_step_percent"] / 100
        for row in real["transformers"]
        if "tap_pos" in row
    } | {tap["id"]: tap["ratio"] for tap in taps}
    return [f"Edit {name} wdg=2 tap={ratio!r}" for name, ratio in ratios.items()]


def _make_real(replay, snapshot, real):
    """Scale the engine's loads, generators and source from the snapshot's values to the real ones."""
    typed, text = {one.id: one.values for one in replay.customers}, replay.engine.Text
    for load, own in zip(snapshot["loads"], real["loads"], strict=True):
        # The engine misreads the voltage of one phase in delta, which is the same circuit as one in wye.
        if load["id"].startswith(("generator.", "storage.")) and len(load["ports"]) == 1:
            text.Command = f"Edit {load['id']} conn=wye"
        if own["p_kw"] != load["p_kw"]:
            kw = typed[load["id"]]["kw"] * own["p_kw"] / load["p_kw"]
            kvar = typed[load["id"]]["kvar"] * own["q_kvar"] / (load["q_kvar"] or 1)
            text.Command = f"Edit {load['id']} kw={kw!r} kvar={kvar!r}"
    source = replay.circuit.Vsources
    source.Name = "source"
    text.Command = (
        f"Edit vsource.source pu={source.pu * real['sources'][0]['vm_pu'] / snapshot['sources'][0]['vm_pu']!r}"
    )


def _unearthed_buses(snapshot):
    """Return the buses behind a winding that has neither a neutral nor an earth."""
    secondaries = [winding for row in snapshot["transformers"] for winding in row["windings"][1:]]
    buses = {one["bus"] for one in secondaries if all(node in PHASES for coil in one["coils"] for node in coil)}
    for _ in snapshot["lines"]:
        buses |= {line["to_bus"] for line in snapshot["lines"] if line["from_bus"] in buses}
    return buses


def _by_phase(values):
    return [values.get(node) for node in PHASES]


def _add_buses(flow, snapshot, volts):
    unearthed = _unearthed_buses(snapshot)
    for bus in snapshot["buses"]:
        own, base = volts[bus["id"]], 1e3 * bus["vn_kv"]
        nodes = [node for node in PHASES if node in own]
        if bus["id"] in unearthed:
            levels = {node: abs(own[node] - own[node % 3 + 1]) / base for node in nodes}
        else:
            levels = {node: abs(own[node] - own.get(NEUTRAL, 0)) * ROOT_3 / base for node in nodes}
        flow.vm_pu.update({(bus["id"], node): level for node, level in levels.items()})
        readings = flow.readings["buses", bus["id"]] = {"vm_pu": [_by_phase(levels)]}
        if bus["id"] not in unearthed:  # there, only stray admittances decide the voltages to earth
            readings["v_kv"] = [_by_phase({node: abs(own[node]) / 1e3 for node in nodes})]


def _add_flows(flow, table, row, element, volts):
    """Add the readings of one of the engine's elements, and a branch's loading."""
    terminals, ends = engine_terminals(element), [defaultdict(complex), defaultdict(complex)]
    for k, (terminal, amperes) in enumerate(zip(terminals, complexes(element.Currents).tolist(), strict=True)):
        ends[k >= element.NumConductors][terminal] += -amperes if table == "sources" else amperes
    readings = flow.readings[table, row["id"]] = {}
    for end, into in zip([f"_{end}" for end in ENDS.get(table, ())] or [""], ends, strict=False):
        kva = {
            node: (volts[bus][node] - (volts[bus][NEUTRAL] if (bus, NEUTRAL) in into else 0)) * np.conj(amperes) / 1e3
            for (bus, node), amperes in into.items()
            if node in PHASES
        }
        # The engine counts an earthing resistor as part of its transformer, so only a line's neutral adds to a total.
        of_line = sum(volts[bus][node] * np.conj(amperes) / 1e3 for (bus, node), amperes in into.items())
        total = of_line if table == "lines" else sum(kva.values())
        for field, part in ((f"p{end}_kw", np.real), (f"q{end}_kvar", np.imag)):
            each = _by_phase({node: float(part(value)) for node, value in kva.items()})
            readings[field] = [float(part(total))] + [each] * (table != "loads")
        if end:
            sizes = {node: abs(amperes) for (_, node), amperes in into.items() if node in PHASES}
            readings[f"i{end}_a"] = [max(sizes.values()), _by_phase(sizes)]
    rating = row["windings"][0].get("i_max_a") if table == "transformers" else row.get("i_max_a")
    limited = [*ends[0].items(), *(ends[1].items() if table == "lines" else ())] if rating else []
    for (_, node), amperes in sorted(limited, key=lambda pair: abs(pair[1])):
        if phase := _LETTERS[node]:
            flow.loading_percent[table, row["id"], phase] = 100 * abs(amperes) / rating
            flow.excess[table, row["id"], "ampacity", phase] = abs(amperes) / rating - 1
