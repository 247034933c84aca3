"""The optimal power flow of a circuit for Ipopt, through CasADi, with exact derivatives. Nothing here is opfd's."""

import time
from typing import NamedTuple

import casadi
import numpy as np

from tests.support.circuit import circuit_of

STIFF = 1e-6  # below this impedance in pu a branch's current is a variable, since 1 / impedance would swamp the rest
VOLTAGE_WEIGHT = 10  # in the violation, 0.01 pu outside a band counts as much as 10% over a flow limit
QUIET = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "max_iter": 500}
QUIET_UNO = {"logger": "SILENT", "max_iterations": 500}


class Optimum(NamedTuple):
    verdict: str  # Ipopt's own
    objective: float  # the welfare but for a constant, or the violation
    setpoints: dict  # by device: kW and kvar
    drawn: dict  # by source: kW
    iterations: int
    seconds: float

    @property
    def converged(self):
        return self.verdict in ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Converged with feasible KKT point")


def optimum(snapshot, confined=None, **settings):
    """`confined` is as for `Program.confine`, and `settings` are Ipopt's options."""
    program = Program(circuit_of(snapshot))
    program.confine(confined or {})
    return program.solver(**{"tol": 1e-9} | settings)()


def least_violation(snapshot):
    """The least sum of squares of 10 · pu outside a band, each end's overload, and pu outside a source's range."""
    return Program(circuit_of(snapshot), soft=True).solver(tol=1e-10)()


def overload(loading_squared):
    """About the loading less 1, but smooth where no current flows."""
    return (loading_squared + 0.3**2) ** 0.5 - (1 + 0.3**2) ** 0.5


class Program:
    """Polar voltages at the nodes. With `soft`, the grid's limits give way and their violation is minimised."""

    def __init__(self, circuit, soft=False):
        self.circuit, self.soft = circuit, soft
        self.variables, self.constraints, self.violation = [], [], 0
        self.derivatives = {}  # worked out for the first solver, and kept for those with other settings
        nodes = circuit.nodes
        low, high, angle = (np.array([getattr(node, key) for node in nodes]) for key in ("v_min", "v_max", "angle"))
        held = np.array([node.is_reference for node in nodes])
        self.vm = self.limited(low, high, np.clip(1, low, high), soft & (low < high), VOLTAGE_WEIGHT)
        self.va = self.variable(np.where(held, angle, -np.inf), np.where(held, angle, np.inf), angle)
        load, shunt = np.array([(node.load, node.shunt) for node in nodes]).T
        self.demand = [load.real + shunt.real * self.vm**2, load.imag + shunt.imag * self.vm**2]
        self.add_units()
        self.add_sums()
        for stiff in (False, True):
            if branches := [branch for branch in circuit.branches if (abs(branch.impedance) < STIFF) == stiff]:
                self.add_branches(branches, stiff)
        for demand in self.demand:
            self.require(demand, 0, 0)

    def variable(self, low, high, start):
        symbol = casadi.SX.sym("x", len(start))
        self.variables.append((symbol, *np.broadcast_arrays(low, high, start)))
        return symbol

    def limited(self, low, high, start, soft, weight=1):
        symbol = self.variable(np.where(soft, -np.inf, low), np.where(soft, np.inf, high), start)
        if soft.any():
            self.give_way(symbol, np.where(soft, low, -np.inf), np.where(soft, high, np.inf), weight)
        return symbol

    def require(self, values, low, high):
        low, high = np.broadcast_to(low, values.numel()), np.broadcast_to(high, values.numel())
        if kept := np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist():
            self.constraints.append((values[kept], low[kept], high[kept]))

    def give_way(self, values, low, high, weight=1):
        beyond = self.variable(-np.inf, np.inf, np.zeros(values.numel()))
        self.require(values - beyond / weight, low, high)
        self.violation += casadi.sumsqr(beyond)

    def consume(self, nodes, p, q):
        places = casadi.Sparsity.triplet(len(self.circuit.nodes), len(nodes), nodes, list(range(len(nodes))))
        self.demand = [before + casadi.DM(places, 1) @ more for before, more in zip(self.demand, (p, q), strict=True)]

    def add_units(self):
        units, base = self.circuit.units, self.circuit.base_kva
        able = np.array([_ranges(unit) for unit in units], float)
        (p_min, p_max, q_min, q_max, s_max), cone = able[:, :5].T / base, able[:, 5]
        with np.errstate(invalid="ignore"):  # where the cone leaves no room, Ipopt is better off with a fixed Q
            reach = np.where(cone < np.inf, cone * np.maximum(-p_min, p_max), np.inf)
        q_min, q_max = np.where(reach > 0, q_min, 0), np.where(reach > 0, q_max, 0)
        soft = self.soft & np.array([unit.table == "sources" for unit in units])
        self.p = p = self.limited(p_min, p_max, (p_min.clip(-1e3, 1e3) + p_max.clip(-1e3, 1e3)) / 2, soft)
        self.q = q = self.limited(q_min, q_max, np.clip(0, q_min, q_max), soft)
        self.consume([unit.node for unit in units], -p, -q)

        moves = q_min < q_max
        self.require((p**2 + q**2) / s_max**2, -np.inf, np.where(moves & (s_max < np.inf), 1, np.inf))
        coned = (cone < np.inf) & (reach > 0) & (moves | (q_min != 0))
        edge = np.where(coned, np.copysign(cone, p_min + 1e-300), 0) * p
        for side in (q, -q):
            self.require((side - edge) / np.where(coned, reach, 1), -np.inf, np.where(coned, 0, np.inf))
        for k, unit in enumerate(units):
            if unit.inverter:
                size = unit.inverter.rating / base
                for tie in unit.inverter.ties(self.vm[unit.node], p[k] / size, q[k] / size):
                    self.require(*tie)

    def add_sums(self):
        place = {unit.id: k for k, unit in enumerate(self.circuit.units) if unit.table == "devices"}
        for one in self.circuit.sums:
            total = sum((self.p[place[name]] for name in one.devices if name in place), casadi.SX(0))
            low, high = np.array((one.low, one.high)) / self.circuit.base_kva
            slack = 1e-9 if one.name == "maximum" else 1e-7  # a guarantee often leaves a single point
            if not total.is_constant() or not low <= 0 <= high:
                (self.give_way if self.soft else self.require)(total, low - slack, high + slack)

    def confine(self, surroundings):
        """Keep some devices near given setpoints. `surroundings` maps their ids to kW, kvar and a distance in kVA."""
        for k, unit in enumerate(self.circuit.units):
            if unit.table == "devices" and unit.id in surroundings:
                p, q, reach = (value / self.circuit.base_kva for value in surroundings[unit.id])
                self.require(casadi.vertcat(self.p[k] - p, self.q[k] - q) / reach, -1, 1)

    def add_branches(self, branches, stiff):
        first, second, impedance, shunt, ratio, *bounds = map(np.array, zip(*branches, strict=True))
        first, second = first.tolist(), second.tolist()
        apart = self.va[first] - self.va[second]
        self.require(apart, *bounds[2:])

        # Phasors are pairs of real and imaginary part, with the second end's voltage on the real axis.
        size, turn = self.vm[first] / abs(ratio), apart - np.angle(ratio)
        inner, outer = (size * casadi.cos(turn), size * casadi.sin(turn)), (self.vm[second], 0)
        drop = (inner[0] - outer[0], inner[1])
        if stiff:
            series = [self.variable(-np.inf, np.inf, np.zeros(len(first))) for _ in drop]
            for part, caused in zip(drop, _times(impedance, series), strict=True):
                self.require(part - caused, 0, 0)
        else:
            series = _times(1 / impedance, drop)
        for nodes, (e, f), sign, limit in ((first, inner, 1, bounds[0]), (second, outer, -1, bounds[1])):
            real, imag = (leak + sign * part for leak, part in zip(_times(shunt, (e, f)), series, strict=True))
            p, q = e * real + f * imag, f * real - e * imag
            self.consume(nodes, p, q)
            outside = abs(ratio) ** 2 if sign > 0 else 1
            squared = (real**2 + imag**2) / outside if self.circuit.limits_current else p**2 + q**2
            if self.soft:
                self.give_way(overload(squared / limit**2), -np.inf, np.where(limit < np.inf, 0, np.inf))
            else:
                self.require(squared / limit**2, -np.inf, np.where(limit < np.inf, 1, np.inf))

    def cost(self):
        units, base = self.circuit.units, self.circuit.base_kva
        powers = zip(units, casadi.vertsplit(self.p * base), casadi.vertsplit(self.q * base), strict=True)
        return self.violation if self.soft else -sum(unit.worth(p, q, casadi.log) for unit, p, q in powers) / base

    def solver(self, peer="ipopt", **settings):
        """A function that solves from a flat start, by Ipopt or by Uno. Building the model is not in its `seconds`."""
        units, base, cost = self.circuit.units, self.circuit.base_kva, self.cost()
        (x, *x_data), (g, *g_data) = (zip(*parts, strict=True) for parts in (self.variables, self.constraints))
        x = casadi.vertcat(*x)
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        options |= {"ipopt": QUIET | settings} | self.derivatives if peer == "ipopt" else {"uno": QUIET_UNO | settings}
        nlp = casadi.nlpsol("opf", peer, {"x": x, "f": cost, "g": casadi.vertcat(*g)}, options)
        if peer == "ipopt":
            self.derivatives = {name: nlp.get_function(f"nlp_{name}") for name in ("grad_f", "jac_g")}
            self.derivatives["hess_lag"] = nlp.get_function("nlp_hess_l")
        names, data = ("lbx", "ubx", "x0", "lbg", "ubg"), (*x_data, *g_data)
        arguments = {name: casadi.DM(np.concatenate(parts)) for name, parts in zip(names, data, strict=True)}
        powers_at = casadi.Function("powers", [x], [casadi.horzcat(self.p, self.q) * base])

        def solve():
            began = time.perf_counter()
            found = nlp(**arguments)
            seconds, stats = time.perf_counter() - began, nlp.stats()
            power = list(zip(units, powers_at(found["x"]).full().tolist(), strict=True))
            return Optimum(
                verdict=stats["return_status"],
                objective=float(found["f"]) * (1 if self.soft else -base),
                setpoints={unit.id: pq for unit, pq in power if unit.table == "devices"},
                drawn={unit.id: pq[0] for unit, pq in power if unit.table == "sources"},
                iterations=stats["iter_count"],
                seconds=seconds,
            )

        return solve


def _ranges(unit):
    """Return the unit's capability, without the limits that its curves stand for."""
    if not (inverter := unit.inverter):
        return unit.able
    box = (inverter.rating * share for share in (*inverter.p_range, *inverter.q_range))
    cone = unit.able.cone if inverter.is_controllable else np.inf
    return *box, inverter.rating if inverter.needs_circle else np.inf, cone


def _times(constant, phasor):
    constant = constant.astype(complex)
    return constant.real * phasor[0] - constant.imag * phasor[1], constant.real * phasor[1] + constant.imag * phasor[0]
