"""Judges a result for a grid with curves by Ipopt on the rounded curves, and by a power flow on the exact ones."""

import json
import math
from functools import partial
from typing import NamedTuple

import pandapower

from opfd import pipeline
from opfd.schemas.options import Options
from tests.support import contract, opendss_verdicts, verdicts
from tests.support.curved_grids import is_unbalanced
from tests.support.opendss_feeders import random_feeder
from tests.support.opendss_replay import Replay
from tests.support.replay import flow_in, replay, setpoints_of
from tests.support.settling import settle
from tests.support.verdicts import Kind

# Rounding moves a device by up to 5·10⁻⁴ of its rating, so the real grid may pass a limit by about as much.
REALLY_KEPT = 2e-3
ONLY_POWERS_CHANGE = {"bus_pq": True, "trafo": False, "gen": False}


class Excess(NamedTuple):
    """The worst excess over a limit in the real grid. It is negative if all are kept with room to spare."""

    voltage: float  # in pu
    other: float  # as a share of a current limit, or of the throughput for the range of a source


class Judged(NamedTuple):
    kind: Kind
    evidence: str
    excess: Excess | None  # only for an optimum


def solved(snapshot):
    return pipeline.solve(json.dumps(snapshot).encode(), Options()).result


def judge(seed, snapshot, result):
    """Judge a result for `snapshot`, which is the `curved_grid` of this seed."""
    devices = [one for one in contract.rows(snapshot, "devices") if one["s_max_kva"] and contract.acts_by_itself(one)]
    if is_unbalanced(seed):
        engine = engine_of(seed)
        verdict = opendss_verdicts.judge_in(engine, result, devices)
        real_excess = partial(settled_in_engine, engine, devices, result)
    else:
        flow = replay(snapshot, setpoints_of(result)) if result["status"] == "optimal" else None
        verdict = verdicts.judge(snapshot, result, verdicts.peer_answer(snapshot), flow)
        real_excess = partial(settled_in_pandapower, snapshot, flow, devices)
    if result["status"] != "optimal" or verdict.kind in (Kind.FALSE_OPTIMAL, Kind.WRONG_REPORT):
        return Judged(*verdict, None)
    if (excess := real_excess(setpoints_of(result))) is None:
        return Judged(Kind.FALSE_OPTIMAL, "the devices do not settle on their exact curves", None)
    if max(excess) > REALLY_KEPT:
        return Judged(Kind.FALSE_OPTIMAL, f"on the exact curves, a limit is passed by {max(excess):.1e}", excess)
    return Judged(*verdict, excess)


def engine_of(seed):
    """Return the OpenDSS engine with the feeder behind an unbalanced `curved_grid`."""
    feeder = random_feeder(seed)
    taps = opendss_verdicts.solved(feeder).get("taps") if "regulator" in feeder.oddities else None
    engine = Replay(feeder.script, feeder.band, taps or ())
    engine.moving = []  # a snapshot holds its taps where the script's regulators left them
    return engine


def settled_in_pandapower(snapshot, first, devices, setpoints):
    """Return the excess once the devices have settled, starting from the replay `first`, or None if they do not."""
    net, live = first.net, [one for one in devices if one["bus"] in first.vm_pu]
    buses = [net.bus.name.tolist().index(one["bus"]) for one in live]
    # The first power flow may have met a tolerance below its rounding errors by luck, and a recycled one inherits that.
    net._options["tolerance_mva"] *= 30

    def voltages_at(outputs):
        if live:
            net.sgen[["p_mw", "q_mvar"]] = [[power / 1e3 for power in outputs[name]] for name in net.sgen.name]
            try:
                pandapower.runpp(net, numba=False, recycle=ONLY_POWERS_CHANGE)
            except pandapower.LoadflowNotConverged:
                return None
        return net.res_bus.vm_pu.to_numpy()[buses]

    if (outputs := settle(live, setpoints, voltages_at)) is None:
        return None
    worst = {True: -math.inf, False: -math.inf}
    for (table, _, limit), excess in flow_in(net, snapshot, outputs).excess.items():
        if table not in ("devices", "sites"):
            worst[limit.startswith("v_")] = max(worst[limit.startswith("v_")], excess)
    return Excess(worst[True], worst[False])


def settled_in_engine(engine, devices, result, setpoints):
    """Return the excess once the devices have settled in the OpenDSS engine, or None if they do not."""
    flows = []

    def voltages_at(outputs):
        flows.append(engine.flow(outputs) or engine.flow_from(result, outputs))
        return flows[-1] and [engine.sensed(one["id"], flows[-1].volts) for one in devices]

    if settle(devices, setpoints, voltages_at) is None:
        return None
    return Excess(*engine.excesses(flows[-1].volts))
