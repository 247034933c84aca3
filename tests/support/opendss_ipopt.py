"""A small feeder's optimal power flow for Ipopt, on the OpenDSS engine's matrices. Nothing here is opfd's.

The grid is linear, so every voltage and current is an affine function of the currents that the customers draw. Those
currents and the setpoints are the only variables.
"""

from typing import NamedTuple

import casadi
import numpy as np

from tests.support.ipopt import QUIET

OFFSET, LOSS = 0.01, 0.01  # of a device's utility and its converter
# With its own scaling and pivots, MUMPS miscounts the inertia of these dense matrices.
SETTINGS = QUIET | {
    "tol": 1e-8,
    "max_iter": 150,
    "mumps_pivtol": 0.01,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
}


class Optimum(NamedTuple):
    verdict: str  # Ipopt's own
    setpoints: dict  # by device: kW and kvar

    @property
    def converged(self):
        return self.verdict in ("Solve_Succeeded", "Solved_To_Acceptable_Level")


def welfare(devices, setpoints, log=np.log):
    shares = [(one.values["kva"], *(power / one.values["kva"] for power in setpoints[one.id])) for one in devices]
    return sum(kva * (log(1 + p / OFFSET) - LOSS * (p * p + q * q)) for kva, p, q in shares)


def load_share(m, exponent, edge, low, least, most):
    """Of its power, what a load draws at m pu."""
    sagging = m * (low + (least ** (edge - 1) - low) * (m - low) / (least - low))
    below = casadi.if_else(m > low, sagging, m**2)
    return casadi.if_else(m > most, most**edge * (m / most) ** 2, casadi.if_else(m > least, m**exponent, below))


def _drawn(customer, m, load_mult):
    """kW and kvar of all its ports together, if each were at m pu."""
    values = customer.values
    kw, kvar, edges = values["kw"], values["kvar"], (values.get("vlowpu", 0), values["vminpu"], values["vmaxpu"])
    constant, current, model = load_share(m, 0, 0, *edges), load_share(m, 1, 1, *edges), values.get("model")
    if model is None:
        return -kw * constant, -kvar * constant
    if model in (6, 7):
        fixed = casadi.if_else((m > edges[1]) * (m <= edges[2]), 1, m**2)
        return load_mult * kw * load_share(m, 0, 0, 0, *edges[1:]), kvar * (fixed if model == 6 else m**2)
    if model == 8:
        p, q = (z * m**2 + i * current + s * constant for z, i, s in (values["zipv"][:3], values["zipv"][3:6]))
    elif model in (2, 5):
        p = q = m**2 if model == 2 else current
    else:
        exponents = {1: (0, 0), 3: (0, 2), 4: (values["cvrwatts"], values["cvrvars"])}[model]
        p, q = (load_share(m, exponent, 0, *edges) for exponent in exponents)
    return load_mult * kw * p, load_mult * kvar * q


class Program:
    """`inverters` maps the ids of the devices that act by themselves to their `Inverter`."""

    def __init__(self, replay, inverters=None):
        inverters = inverters or {}
        self.devices = devices = replay.devices
        owners = [one for one in replay.customers for _ in one.ports]
        ports, count = np.concatenate([one.ports for one in replay.customers]), len(replay.nodes)
        across = np.eye(count)[ports[:, 0]] - np.eye(count)[ports[:, 1]]
        volts = np.array([one.volts for one in owners])
        kva = np.array([one.values.get("kva") or abs(one.values["kw"]) or 1 for one in owners])  # a port's base
        admittance = np.zeros((count, count), complex)
        for nodes, matrix in replay.parts:
            np.add.at(admittance, np.ix_(nodes, nodes), matrix)
        currents = np.c_[replay.driven, -across.T * (1e3 * kva / volts)]
        by_node = np.linalg.solve(admittance[1:, 1:], currents[1:])

        re, im = (casadi.MX.sym(name, len(owners)) for name in ("re", "im"))
        p, q = (casadi.MX.sym(name, len(devices)) for name in "pq")

        def affine(forms):
            slope, rest = forms[:, 1:], forms[:, 0]
            real, imag = casadi.DM(slope.real.copy()), casadi.DM(slope.imag.copy())
            return real @ re - imag @ im + rest.real, imag @ re + real @ im + rest.imag

        port_volts = across[:, 1:] @ by_node / volts[:, None]
        (e, f), (c, d) = affine(port_volts), affine(replay.loading[:, 1:] @ by_node)
        square = e * e + f * f
        wanted = self._wanted(owners, kva, replay.circuit.Solution.LoadMult)(square, p, q)
        banded = [k for k, one in enumerate(owners) if one.id.startswith(("load.", "pvsystem."))]
        rows = [
            (casadi.vertcat(e * re + f * im - wanted[0], f * re - e * im - wanted[1]), 0, 0),
            (square[banded], replay.band[0] ** 2, replay.band[1] ** 2),
            (c * c + d * d, -np.inf, 1),
        ]
        if circled := [k for k, one in enumerate(devices) if one.id not in inverters or inverters[one.id].needs_circle]:
            rows.append(((p * p + q * q)[circled], -np.inf, 1))
        rows += self._ties(owners, inverters, square, p, q)
        self.kva = np.array([one.values["kva"] for one in devices])
        setpoints = {one.id: (p[k] * self.kva[k], q[k] * self.kva[k]) for k, one in enumerate(devices)}
        cost = -welfare(devices, setpoints, casadi.log) / self.kva.mean()
        self.program = {"x": casadi.vertcat(re, im, p, q), "f": cost, "g": casadi.vertcat(*(row[0] for row in rows))}
        most_p, most_q = (np.array([one.values[key] for one in devices]) / self.kva for key in ("available", "kvarmax"))
        self.free = np.full(2 * len(owners), np.inf)
        self.bounds = {"lbx": np.r_[-self.free, 0 * most_p, -most_q], "ubx": np.r_[self.free, most_p, most_q]}
        self.first_p = most_p / 10
        for k, one in enumerate(devices):
            if inverter := inverters.get(one.id):
                for at, limits in ((k, inverter.p_range), (len(devices) + k, inverter.q_range)):
                    self.bounds["lbx"][len(self.free) + at], self.bounds["ubx"][len(self.free) + at] = limits
        for side, name in ((1, "lbg"), (2, "ubg")):
            self.bounds[name] = np.concatenate([np.full(row[0].shape[0], row[side]) for row in rows])

    def _ties(self, owners, inverters, *arguments):
        """Return the rows of the inverters' curves. `arguments` are the squares of the ports' voltages, P and Q."""
        square, p, q = symbols = [casadi.SX.sym("x", one.shape[0]) for one in arguments]
        ties = []
        for k, device in enumerate(self.devices):
            if device.id in inverters:
                ports = [number for number, one in enumerate(owners) if one.id == device.id]
                ties += inverters[device.id].ties(casadi.sum1(casadi.sqrt(square[ports])) / len(ports), p[k], q[k])
        if not ties:
            return []
        values, low, high = zip(*ties, strict=True)
        return [(casadi.Function("ties", symbols, [casadi.vertcat(*values)])(*arguments), low, high)]

    def _wanted(self, owners, kva, load_mult):
        """The P and Q that each port draws, on its base, from the squares of the voltages and from the setpoints."""
        square = casadi.SX.sym("square", len(owners))
        p, q = (casadi.SX.sym(name, len(self.devices)) for name in "pq")
        rows, powers = {one.id: k for k, one in enumerate(self.devices)}, []
        for k, one in enumerate(owners):
            if one.id in rows:
                total = -p[rows[one.id]], -q[rows[one.id]]
            else:
                total = (power / kva[k] for power in _drawn(one, casadi.sqrt(square[k]), load_mult))
            powers.append([power / len(one.ports) for power in total])
        return casadi.Function("wanted", [square, p, q], [casadi.vertcat(*side) for side in zip(*powers, strict=True)])

    def solve(self, around=None, within=np.inf, **settings):
        """`around` are setpoints to stay near, `within` a share of each rating. `settings` are Ipopt's options."""
        bounds, start = dict(self.bounds), np.zeros(len(self.bounds["lbx"]))
        start[len(self.free) :] = np.r_[self.first_p, 0 * self.kva]
        if around:
            start[len(self.free) :] = (np.array([around[one.id] for one in self.devices]).T / self.kva).ravel()
            reach = np.r_[self.free, np.full(2 * len(self.kva), within)]
            bounds["lbx"], bounds["ubx"] = (
                np.maximum(bounds["lbx"], start - reach),
                np.minimum(bounds["ubx"], start + reach),
            )
        options = {
            "print_time": False,
            "show_eval_warnings": False,
            "ipopt": SETTINGS | settings,
        }
        solver = casadi.nlpsol("feeder", "ipopt", self.program, options)
        powers = np.array(solver(x0=start, **bounds)["x"]).ravel()[len(self.free) :].reshape(2, -1) * self.kva
        setpoints = {one.id: tuple(power) for one, power in zip(self.devices, powers.T, strict=True)}
        return Optimum(solver.stats()["return_status"], setpoints)
