"""Judges a result of opfd by Ipopt's answer to the same snapshot and by pandapower's power flow."""

import math
from enum import Enum
from typing import NamedTuple

from tests.support import contract, ipopt
from tests.support.replay import replay, setpoints_of

KEPT = 2e-5  # the excess over a limit, and the difference in a voltage, that the replay may show
SAME = 2e-5  # the gap in welfare that counts as none, as a share of what is at stake
NEAR = (0.1, 0.01)  # of a rating: the surroundings, in one of which a local optimum must be the best
SECOND_TRIES = ({"mu_strategy": "adaptive"}, {"tol": 1e-6, "nlp_scaling_method": "none"}, {"tol": 1e-6})


class Kind(Enum):
    SAME_OPTIMUM = "same optimum"
    BOTH_INFEASIBLE = "both infeasible"
    OPFD_BETTER = "opfd better, confirmed by the replay"
    IPOPT_FAILED = "Ipopt failed, opfd confirmed by the replay"
    LOCAL_OPTIMA = "different local optima"
    OPFD_WORSE = "opfd worse"
    FALSE_INFEASIBLE = "false infeasible"
    FALSE_OPTIMAL = "false optimal"
    WRONG_REPORT = "reported numbers differ from the replay"
    STALLED = "stalled"


AGREEMENTS = (Kind.SAME_OPTIMUM, Kind.BOTH_INFEASIBLE)
FAULTS = (Kind.OPFD_WORSE, Kind.FALSE_INFEASIBLE, Kind.FALSE_OPTIMAL, Kind.WRONG_REPORT, Kind.STALLED)


class Verdict(NamedTuple):
    kind: Kind
    evidence: str


def peer_answer(snapshot, confined=None):
    """Ipopt's optimum, with other settings where its defaults reach no verdict."""
    for settings in ({}, *SECOND_TRIES):
        found = ipopt.optimum(snapshot, confined, **settings)
        if found.verdict in ("Solve_Succeeded", "Infeasible_Problem_Detected"):
            break
    return found


def judge(snapshot, result, peer, flow=None):
    """`flow` is the replay of the result's setpoints, if the caller has it already."""
    if result["status"] not in ("optimal", "infeasible"):
        runs = ", ".join(f"{run['purpose']} {run['stop']}" for run in result["runs"])
        return Verdict(Kind.STALLED, f"{result['status']} after {runs}; Ipopt: {peer.verdict}")
    flow = flow or replay(snapshot, setpoints_of(result))
    if result["status"] == "infeasible":
        return _judge_infeasible(snapshot, result, peer, flow)
    if flow is None or flow.worst > KEPT:
        return Verdict(Kind.FALSE_OPTIMAL, _worst(flow))
    if mismatch := misreported(snapshot, result, flow):
        return Verdict(Kind.WRONG_REPORT, mismatch)
    if not peer.converged:
        return Verdict(Kind.IPOPT_FAILED, peer.verdict)
    return _compare(snapshot, result, peer)


def misreported(snapshot, result, flow):
    """In words, where the result's voltages or welfare are not those of its setpoints; else None."""
    vm = {bus["id"]: bus["vm_pu"] for bus in result["buses"] if bus["vm_pu"] is not None}
    if vm.keys() != flow.vm_pu.keys():
        return f"live in one only: {sorted(vm.keys() ^ flow.vm_pu.keys())[:5]}"
    for bus in result["buses"]:
        if (name := bus["id"]) in vm:
            turn = (bus["va_deg"] - flow.va_deg[name] + 180) % 360 - 180
            if max(abs(vm[name] - flow.vm_pu[name]), abs(turn) / 57.3) > KEPT:
                return f"bus {name} is off by {vm[name] - flow.vm_pu[name]:.1e} pu and {turn:.1e}°"
    setpoints = setpoints_of(result)
    welfare = contract.welfare(snapshot, setpoints, flow.drawn)
    if abs(welfare - result["welfare"]) > SAME * contract.stake(snapshot, setpoints) + 1e-9 * abs(welfare):
        return f"welfare {result['welfare']:.9g} against {welfare:.9g}"
    return None


def _worst(flow):
    if flow is None:
        return "pandapower finds no power flow"
    return f"{' '.join(max(flow.excess, key=flow.excess.get))} exceeded by {flow.worst:.1e}"


def _judge_infeasible(snapshot, result, peer, flow):
    witness = peer if peer.converged else ipopt.least_violation(snapshot)
    if witness.converged and (kept := replay(snapshot, witness.setpoints)) and kept.worst < KEPT / 10:
        return Verdict(Kind.FALSE_INFEASIBLE, f"Ipopt's setpoints keep every limit; opfd: {result['violations'][:1]}")
    if result["violations"][0]["limit"] == "power_balance":
        if witness.converged:
            return Verdict(Kind.WRONG_REPORT, "no power flow is said to exist, and Ipopt finds one")
    elif flow is not None and (mismatch := misreported(snapshot, result, flow)):
        return Verdict(Kind.WRONG_REPORT, mismatch)
    return Verdict(Kind.BOTH_INFEASIBLE, f"{_worst(flow)}; Ipopt: {peer.verdict}")


def _compare(snapshot, result, peer):
    ours, drawn = setpoints_of(result), {source["id"]: source["p_kw"] or 0 for source in result["sources"]}
    gap = contract.welfare(snapshot, ours, drawn, (peer.setpoints, peer.drawn)) / contract.stake(snapshot, ours)
    ratings = {device["id"]: device["s_max_kva"] for device in contract.rows(snapshot, "devices")}
    distances = [abs(complex(*ours[name]) - complex(*pq)) / ratings[name] for name, pq in peer.setpoints.items()]
    evidence = f"welfare {gap:+.1e} of the stake; setpoints up to {max(distances, default=0):.1e} of a rating apart"
    if abs(gap) <= SAME:
        return Verdict(Kind.SAME_OPTIMUM, evidence)
    if gap > 0:
        return Verdict(Kind.OPFD_BETTER, evidence)
    theirs = replay(snapshot, peer.setpoints)
    if theirs is None or theirs.worst > KEPT:
        return Verdict(Kind.IPOPT_FAILED, f"with Ipopt's setpoints, {_worst(theirs)}")
    for near in (near for near in NEAR if max(distances, default=0) > near):
        gain, if_convex = _gain_nearby(snapshot, ours, drawn, near), -gap * near / max(distances)
        evidence += f"; near opfd's, Ipopt gains {gain:.0e}, where a convex problem would give {if_convex:.0e} or more"
        if gain < if_convex / 2:
            return Verdict(Kind.LOCAL_OPTIMA, evidence)
    return Verdict(Kind.OPFD_WORSE, evidence)


def _gain_nearby(snapshot, ours, drawn, near):
    """What Ipopt gains over these setpoints when each device is confined to their surroundings."""
    confined, on_curves = [], {}
    for device in contract.rows(snapshot, "devices"):
        (p, q), able, reach = ours[device["id"]], contract.capability(device), near * device["s_max_kva"]
        box = {"p_min_kw": max(able.p_min, p - reach), "p_max_kw": min(able.p_max, p + reach)}
        box |= {"q_min_kvar": max(able.q_min, q - reach), "q_max_kvar": min(able.q_max, q + reach)}
        if contract.acts_by_itself(device):  # another range would change its curves
            on_curves[device["id"]], box = (p, q, reach), {}
        confined.append(device | box)
    local = peer_answer(snapshot | {"devices": confined}, on_curves)
    if not local.converged:
        return math.inf
    return contract.welfare(snapshot, local.setpoints, local.drawn, (ours, drawn)) / contract.stake(snapshot, ours)
