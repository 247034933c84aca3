"""All periods of a day in one program for Ipopt, and the verdict on a schedule by it and by pandapower."""

import time
from typing import NamedTuple

import casadi
import numpy as np

from tests.support import contract, days
from tests.support.circuit import circuit_of
from tests.support.ipopt import QUIET, Program
from tests.support.replay import replay
from tests.support.verdicts import KEPT, SAME, Kind, Verdict

HELD = 1e-5  # of a capacity: how well the energy must follow from the power, and keep its limits
ON_BURNING = 2e-3  # of the stake: where burning pays, which periods charge is a choice with many local optima


class Day(NamedTuple):
    verdict: str
    setpoints: list  # by period, as ipopt.Optimum
    drawn: list
    iterations: int
    seconds: float

    @property
    def converged(self):
        return self.verdict in ("Solve_Succeeded", "Solved_To_Acceptable_Level")


class DayProgram:
    """Charging and discharging are two variables. With both open, its optimum bounds that of the true problem."""

    def __init__(self, day):
        each = days.instants(day)
        self.base = base = circuit_of(day).base_kva
        self.periods = [Program(circuit_of(instant, base)) for instant in each]
        self.variables = [one for period in self.periods for one in period.variables]
        self.constraints = [one for period in self.periods for one in period.constraints]
        self.stores, self.derivatives, zeros = [], {}, np.zeros(len(each))
        for store in days.stores_of(day):
            p = casadi.vertcat(*(_power(period, store["id"]) for period in self.periods))
            into, out, held = (casadi.SX.sym("x", len(each)) for _ in range(3))
            most, full = zeros + store["s_max_kva"] / base, zeros + store["capacity_kwh"] / base
            self.stores.append((store["id"], len(self.variables)))
            self.variables += [(into, zeros, most, most / 8), (out, zeros, most, most / 8)]
            self.variables.append((held, days.floors(store, each) / base, full, full / 2))
            before = casadi.vertcat(store["energy_kwh"] / base, held[: len(each) - 1])
            balances = (out - into - p, held - before + days.taken_out(store, into, out, day))
            self.constraints += [(balance, zeros, zeros) for balance in balances]

    def solver(self, **settings):
        """A function that solves from a flat start. Given `setpoints`, each store keeps to its direction in them."""
        base, x = self.base, casadi.vertcat(*(one[0] for one in self.variables))
        cost = sum(period.cost() for period in self.periods)
        g, *g_data = zip(*self.constraints, strict=True)
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "ipopt": QUIET | settings}
        ipopt = casadi.nlpsol("day", "ipopt", {"x": x, "f": cost, "g": casadi.vertcat(*g)}, options | self.derivatives)
        self.derivatives = {name: ipopt.get_function(f"nlp_{name}") for name in ("grad_f", "jac_g")}
        self.derivatives["hess_lag"] = ipopt.get_function("nlp_hess_l")
        powers_at = casadi.Function("powers", [x], [casadi.horzcat(one.p, one.q) * base for one in self.periods])

        def solve(setpoints=None):
            _, low, high, start = map(list, zip(*self.variables, strict=True))
            for name, at in self.stores if setpoints else ():
                charges = np.array([period.get(name, (0,))[0] < 0 for period in setpoints])
                high[at], high[at + 1] = high[at] * charges, high[at + 1] * ~charges
            data = zip(("lbx", "ubx", "x0", "lbg", "ubg"), (low, high, start, *g_data), strict=True)
            arguments = {name: casadi.DM(np.concatenate(parts)) for name, parts in data}
            began = time.perf_counter()
            found = ipopt(**arguments)
            seconds, stats = time.perf_counter() - began, ipopt.stats()
            powers = [
                list(zip(period.circuit.units, own.full().tolist(), strict=True))
                for period, own in zip(self.periods, powers_at.call([found["x"]]), strict=True)
            ]
            return Day(
                verdict=stats["return_status"],
                setpoints=[{unit.id: pq for unit, pq in own if unit.table == "devices"} for own in powers],
                drawn=[{unit.id: pq[0] for unit, pq in own if unit.table == "sources"} for own in powers],
                iterations=stats["iter_count"],
                seconds=seconds,
            )

        return solve


def _power(period, name):
    units = [(unit.table, unit.id) for unit in period.circuit.units]
    return period.p[units.index(("devices", name))] if ("devices", name) in units else 0


def mean_welfare(day, found):
    return np.mean(
        [contract.welfare(*own) for own in zip(days.instants(day), found.setpoints, found.drawn, strict=True)]
    )


def setpoints_by_period(result):
    return [
        {row["id"]: (row["p_kw"][period], row["q_kvar"][period]) for row in result["schedule"]}
        for period in range(len(result["periods"]))
    ]


def energy_fault(day, p_kw, result=None, floors=True):
    """In words, where these powers by id break a store's limits, or the result miscounts its energy; else None."""
    each, reported = days.instants(day), {row["id"]: row for row in result["schedule"]} if result else {}
    for store in days.stores_of(day):
        held, slack = days.energies(store, p_kw[store["id"]], day), HELD * store["capacity_kwh"]
        if reported and abs(held - reported[store["id"]]["energy_kwh"]).max() > slack:
            return f"the energy of {store['id']} does not follow from its power"
        if (held > store["capacity_kwh"] + slack).any() or (held < days.floors(store, each) * floors - slack).any():
            return f"{store['id']} leaves its limits"
    return None


def _gain(instant, theirs, drawn, ours):
    """Ipopt's over opfd's. Ipopt oversteps a bound by up to 1e-8, which at dawn a steep utility pays well for."""
    most = {device["id"]: contract.capability(device).p_max for device in contract.rows(instant, "devices")}
    kept = {name: (min(p, most[name]), q) for name, (p, q) in theirs.items()}
    return contract.welfare(instant, kept, drawn, against=ours)


def judge_day(day, result, replayed=3):
    """`replayed` periods, spread over the day, go through pandapower."""
    each, ours = days.instants(day), setpoints_by_period(result)
    if result["status"] not in ("optimal", "infeasible"):
        return Verdict(Kind.STALLED, ", ".join(f"{run['purpose']} {run['stop']}" for run in result["runs"]))
    is_optimal = result["status"] == "optimal"
    if fault := energy_fault(day, {row["id"]: row["p_kw"] for row in result["schedule"]}, result, is_optimal):
        return Verdict(Kind.FALSE_OPTIMAL if is_optimal else Kind.WRONG_REPORT, fault)
    for period in np.unique(np.linspace(0.2, 0.8, replayed) * len(each) // 1).astype(int).tolist():
        if result["periods"][period]["within_limits"]:
            flow = replay(each[period], ours[period])
            if flow is None or flow.worst > KEPT:
                return Verdict(Kind.FALSE_OPTIMAL, f"period {period} breaks a limit by {flow and flow.worst}")
    solve = DayProgram(day).solver(tol=1e-8)
    peer = solve()
    p_kw = {one["id"]: [period.get(one["id"], (0,))[0] for period in peer.setpoints] for one in days.stores_of(day)}
    if burns := peer.converged and energy_fault(day, p_kw):
        peer = solve(peer.setpoints)
    if not is_optimal:
        kind = Kind.FALSE_INFEASIBLE if peer.converged else Kind.BOTH_INFEASIBLE
        return Verdict(kind, f"{result['violations'][:1]}; Ipopt: {peer.verdict}")
    if not peer.converged:
        return Verdict(Kind.IPOPT_FAILED, peer.verdict)
    stake = np.mean([contract.stake(*pair) for pair in zip(each, ours, strict=True)])
    drawn = [{day["sources"][0]["id"]: period["source_kw"]} for period in result["periods"]]  # they share one price
    drawn = [dict.fromkeys(peer.drawn[0], 0) | one for one in drawn]
    welfare = np.mean([contract.welfare(*own) for own in zip(each, ours, drawn, strict=True)])
    if not np.isclose(result["welfare"], welfare, rtol=1e-12, atol=SAME * stake):
        return Verdict(Kind.WRONG_REPORT, f"welfare {result['welfare']} for setpoints that are worth {welfare}")
    answers = zip(each, peer.setpoints, peer.drawn, zip(ours, drawn, strict=True), strict=True)
    gap = -np.mean([_gain(*answer) for answer in answers]) / stake
    evidence = f"welfare {gap:+.1e} of the stake{', where burning would pay' if burns else ''}"
    if abs(gap) <= SAME:
        return Verdict(Kind.SAME_OPTIMUM, evidence)
    if gap > 0:
        return Verdict(Kind.OPFD_BETTER, evidence)
    is_not_convex = burns or min(period["price"] for period in result["periods"]) < 0
    return Verdict(Kind.LOCAL_OPTIMA if is_not_convex and gap > -ON_BURNING else Kind.OPFD_WORSE, evidence)
