"""Unbalanced feeders to time, and Ipopt on the very problem that opfd solves for them."""

import random
import time

import casadi
import numpy as np
from scipy.sparse import csc_matrix, csr_array

from opfd.grid.unbalanced.case import FeederCase
from opfd.solver.problem import OFFSET, WEIGHT, Forms
from tests.support.ipopt import QUIET, Optimum
from tests.support.opendss_ipopt import load_share

_CODES = """New Circuit.town basekv=20 pu=1.01 mvasc3=2000 mvasc1=2000
New LineCode.mv nphases=3 r1=0.16 x1=0.11 r0=0.6 x0=0.4 c1=300 c0=300 units=km normamps=360
New LineCode.lv nphases=4 units=km normamps=270 cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[0.26|0.05 0.26|0.05 0.05 0.26|0.05 0.05 0.05 0.26] xmatrix=[0.78|0.7 0.78|0.68 0.7 0.78|0.7 0.68 0.7 0.78]
Set NormVminpu=0.9 NormVmaxpu=1.06"""
STATIONS_A_FEEDER, STREETS, HOUSES = 10, 3, 13


def town(stations: int) -> bytes:
    """An OpenDSS script with 163 nodes a station: four-wire streets, each house with PV on one phase."""
    rng, lines = random.Random(0), [_CODES]
    for s in range(stations):
        before = f"mv{s - 1}" if s % STATIONS_A_FEEDER else "sourcebus"
        lines += [
            f"New Line.mv{s} bus1={before} bus2=mv{s} linecode=mv length=0.6 units=km",
            f"New Transformer.t{s} buses=[mv{s} lv{s}.1.2.3.4] conns=[delta wye] kvs=[20 0.4] kvas=[400 400] xhl=4",
            f"New Reactor.rod{s} phases=1 bus1=lv{s}.4 r=2 x=0",
        ]
        for street in range(STREETS):
            before = f"lv{s}"
            for house in range(HOUSES):
                name, metres = f"h{s}_{street}_{house}", rng.randint(20, 50)
                at = f"bus1={name}.{rng.randint(1, 3)}.4 phases=1 kv=0.23"
                ends = f"bus1={before}.1.2.3.4 bus2={name}.1.2.3.4"
                lines += [
                    f"New Line.{name} {ends} linecode=lv length={metres} units=m",
                    f"New Load.{name} {at} kw={rng.uniform(0.2, 1.5):.2f} pf=0.95",
                    f"New PVSystem.{name} {at} kva=10 pmpp={rng.uniform(7, 10):.1f}",
                ]
                before = name
    return "\n".join(lines).encode()


def _matrix(forms: Forms, nodes: int) -> csr_array:
    return csr_array((forms.by, forms.node, forms.start), (len(forms.start) - 1, nodes))


def _times(matrix: csr_array, e, f) -> tuple:
    real, imaginary = (
        casadi.sparsify(casadi.DM(csc_matrix(part.sorted_indices()))) for part in (matrix.real, matrix.imag)
    )
    return real @ e - imaginary @ f, imaginary @ e + real @ f


class FeederProgram:
    """For PV with the default utility and no limit on unbalance. Ipopt gets opfd's variables and start, and each
    device's power as one pair of variables, with no balance for it or for a source."""

    def __init__(self, grid: FeederCase) -> None:
        problem, n, count = grid.problem, len(grid.problem.own), len(grid.equations.idle.x)
        free = ~problem.is_held
        e, f = casadi.SX(problem.no_load.real), casadi.SX(problem.no_load.imag)
        x, rows = casadi.SX.sym("x", int(free.sum()), 2), free.nonzero()[0].tolist()
        e[rows], f[rows] = x[:, 0], x[:, 1]
        p, q, devices = e[count:], -f[count:], slice(n - count)

        ports, loads, feeds = _matrix(problem.ports, n), problem.loads, problem.feeds
        u, v = _times(ports, e, f)
        square = u * u + v * v
        level = casadi.sqrt(square[loads.port.tolist()]) * loads.scale
        at_port = casadi.DM(
            csc_matrix((np.ones(len(loads.port)), (loads.port, range(len(loads.port)))), (u.numel(), len(loads.port)))
        )
        fed = casadi.DM(csc_matrix((feeds.share, (feeds.port, feeds.node - count)), (u.numel(), n - count)))
        active, reactive = (
            at_port @ (power * load_share(level, loads.model[:, column], *loads.model[:, 2:].T)) - fed @ own
            for column, power, own in ((0, loads.power.real, p), (1, loads.power.imag, q))
        )
        drawn = (active * u + reactive * v) / square, (active * v - reactive * u) / square
        entries = np.r_[problem.own, problem.admittance.T.ravel()]
        at = np.r_[np.c_[range(n), range(n)], problem.ends, problem.ends[:, ::-1]]
        balanced = (free & (np.arange(n) < count)).nonzero()[0]
        linear = _times(csr_array((entries, at.T), (n, n))[balanced], e, f)
        through_ports = _times((ports.conj().T * problem.weight[:, None]).tocsr()[balanced], *drawn)
        current = _times((_matrix(problem.currents, n) / problem.flow_limit).tocsr(), e, f)

        s_max, fair = problem.s_max[devices], problem.fair[devices]
        utility = fair[:, WEIGHT] * s_max * casadi.log(1 + p / (s_max * fair[:, OFFSET]))
        welfare = casadi.sum1(utility - problem.p_cost[devices, 2] * p * p - problem.q_cost[devices, 2] * q * q)
        limits = [
            (casadi.vertcat(linear[0] + through_ports[0], linear[1] + through_ports[1]), 0, 0),
            (square, *problem.band.T**2),
            (current[0] ** 2 + current[1] ** 2, -np.inf, 1),
            ((p * p + q * q) / s_max**2, -np.inf, 1),
        ]
        box, start = np.full((2, n, 2), np.inf) * (-1, 1), problem.no_load.copy()
        box[0, count:], box[1, count:] = problem.p_range[devices], -problem.q_range[devices, ::-1]
        start[count:] = problem.p_range[devices].mean(axis=1)
        self._base_kva = grid.base_kva
        self._program = {"x": casadi.vec(x), "f": -welfare, "g": casadi.vertcat(*(row[0] for row in limits))}
        self._data = {
            "x0": np.r_[start[free].real, start[free].imag],
            **{name: box[:, free, side].ravel() for side, name in enumerate(("lbx", "ubx"))},
            **{
                name: np.concatenate([np.broadcast_to(row[side], row[0].numel()) for row in limits])
                for side, name in enumerate(("lbg", "ubg"), 1)
            },
        }

    def solver(self, **settings):
        ipopt = casadi.nlpsol("opf", "ipopt", self._program, {"print_time": False, "ipopt": QUIET | settings})

        def solve() -> Optimum:
            began = time.perf_counter()
            welfare = -float(ipopt(**self._data)["f"]) * self._base_kva
            seconds, stats = time.perf_counter() - began, ipopt.stats()
            return Optimum(stats["return_status"], welfare, {}, {}, iterations=stats["iter_count"], seconds=seconds)

        return solve
