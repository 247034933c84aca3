"""Judges opfd's result for an OpenDSS feeder by the engine's power flow and by Ipopt's answer."""

from opfd import pipeline
from opfd.schemas.options import Options
from tests.support.opendss_ipopt import Program, welfare
from tests.support.opendss_replay import Replay
from tests.support.rounded_curves import CURVE_LENIENCY, Inverter
from tests.support.verdicts import KEPT, NEAR, SAME, Kind, Verdict

SECOND_TRIES = ({"mu_strategy": "adaptive"}, {"tol": 1e-6, "mu_init": 1e-3})


def solved(feeder):
    options = Options(v_min_pu=feeder.band[0], v_max_pu=feeder.band[1])
    return pipeline.solve(feeder.script.encode(), options).result


def judge(feeder, result):
    return judge_in(Replay(feeder.script, feeder.band, result.get("taps") or ()), result)


def judge_in(replay, result, acting=()):
    """Judge a result for the feeder in this engine. `acting` are a snapshot's devices that act by themselves."""
    inverters = {device["id"]: Inverter(device) for device in acting}
    program = Program(replay, inverters)
    for settings in ({}, *SECOND_TRIES):
        if (peer := program.solve(**settings)).verdict in ("Solve_Succeeded", "Infeasible_Problem_Detected"):
            break
    if result["status"] not in ("optimal", "infeasible"):
        runs = ", ".join(f"{run['purpose']} {run['stop']}" for run in result["runs"])
        return Verdict(Kind.STALLED, f"{result['status']} after {runs}; Ipopt: {peer.verdict}")
    ours = {row["id"]: (row["p_kw"], row["q_kvar"]) for row in result["setpoints"]}
    flow, theirs = replay.flow(ours), replay.flow(peer.setpoints) if peer.converged else None
    if flow is None or (any(one["code"] == "load_on_jump" for one in result["warnings"]) and flow.excess > KEPT):
        flow = replay.flow_from(result)
    is_confirmed = theirs is not None and theirs.excess <= KEPT
    if mismatch := flow and _misreported(replay, result, ours, flow, inverters):
        return Verdict(Kind.WRONG_REPORT, mismatch)
    if result["status"] == "infeasible":
        if is_confirmed or (flow and flow.excess < -KEPT):
            return Verdict(Kind.FALSE_INFEASIBLE, f"Ipopt: {peer.verdict}")
        return Verdict(Kind.BOTH_INFEASIBLE, f"Ipopt: {peer.verdict}")
    if flow is None or flow.excess > KEPT:
        return Verdict(Kind.FALSE_OPTIMAL, f"a limit is passed by {flow.excess:.1e}" if flow else "no power flow")
    if not is_confirmed:
        return Verdict(Kind.IPOPT_FAILED, peer.verdict + ", which the engine refutes" * peer.converged)
    return _compare(replay, program, ours, peer.setpoints)


def _misreported(replay, result, ours, flow, inverters):
    error, where = replay.worst_difference(result, flow)
    if error > KEPT:
        return f"the voltage across {where} is out by {error:.1e} pu"
    if abs(result["welfare"] - welfare(replay.devices, ours)) > 1e-6 * (1 + abs(result["welfare"])):
        return "the welfare is not that of the setpoints"
    for one in replay.devices:
        p, q = ours[one.id]
        if one.id in inverters:
            if (off := inverters[one.id].distance(replay.sensed(one.id, flow.volts), p, q)) > CURVE_LENIENCY * KEPT:
                return f"{one.id} is {off:.1e} of its rating off its curves"
        elif (
            max(p - one.values["available"], abs(q) - one.values["kvarmax"], abs(p + 1j * q) - one.values["kva"]) > 1e-6
        ):
            return f"{one.id} is outside its capability"
    is_settled = all(warning["code"] != "regulators_unsettled" for warning in result["warnings"])
    return f"the engine would move the taps of {replay.moving}" if replay.moving and is_settled else None


def _compare(replay, program, ours, theirs):
    own = welfare(replay.devices, ours)
    at_stake = max(abs(own), sum(one.values["kva"] for one in replay.devices))
    gap = (welfare(replay.devices, theirs) - own) / at_stake
    evidence = f"Ipopt's welfare is {gap:+.1e} from opfd's"
    if gap <= SAME:
        return Verdict(Kind.SAME_OPTIMUM if gap >= -SAME else Kind.OPFD_BETTER, evidence)
    for within in NEAR:
        nearby = program.solve(ours, within)
        if nearby.converged and welfare(replay.devices, nearby.setpoints) - own <= SAME * at_stake:
            return Verdict(Kind.LOCAL_OPTIMA, evidence)
    return Verdict(Kind.OPFD_WORSE, evidence)
