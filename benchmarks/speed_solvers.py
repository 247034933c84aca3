"""opfd, Ipopt, Uno and pandapower's `runopp` on one grid. No time includes reading it or building a peer's model."""

import contextlib
import copy
import logging
import math
import signal
import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import pandapower
from pandapower.converter.pypower import from_ppc

from opfd import pipeline
from opfd.formats.load import load_network
from opfd.schemas.options import Options
from tests.support import contract
from tests.support.ipopt import Program
from tests.support.replay import to_pandapower

_LEAN_MUMPS = {"mumps_pivot_order": 0, "mumps_permuting_scaling": 0, "mumps_scaling": 0}
IPOPT_SETTINGS = {
    "adaptive, lean": {"mu_strategy": "adaptive", "mu_oracle": "probing"} | _LEAN_MUMPS,
    "monotone, lean": _LEAN_MUMPS,
    "adaptive": {"mu_strategy": "adaptive"},
    "monotone": {},
}
UNO_SETTINGS = {"interior point": {"preset": "ipopt"}, "filter SQP": {"preset": "filtersqp"}}
MOST_VARIABLES_FOR_SQP = 2000  # its subproblems take minutes beyond this, and do not heed the time limit
IPOPT_LIMIT_S = 60.0
RUNOPP_SETTINGS = {
    "from a power flow": {"init": "pf"},
    "flat": {"init": "flat"},
    "flat, no phase shifts": {"init": "flat", "calculate_voltage_angles": False},
}
ENOUGH_S, MOST_RUNS = 1.0, 11  # a solver is timed again until one of these is reached


class Timed(NamedTuple):
    verdict: str  # "converged", or why not
    seconds: float = math.nan
    steps: int = 0
    welfare: float = math.nan
    settings: str = ""

    @property
    def converged(self) -> bool:
        return self.verdict == "converged"


NOT_TRIED = Timed("not tried")


def median_run(run: Callable[[], Timed], first: Timed, enough_s: float = ENOUGH_S) -> Timed:
    times = [first.seconds]
    while first.converged and sum(times) < enough_s and len(times) < MOST_RUNS:
        times.append(run().seconds)
    return first._replace(seconds=statistics.median(times))


def time_opfd(body: bytes) -> Timed:
    """From a flat start, with presolve and ordering."""
    options = Options(detail="setpoints")
    network = load_network(body, options)

    def run() -> Timed:
        result = pipeline.solve_network(network, options).result
        steps = sum(run["newton_steps"] for run in result["runs"])
        verdict = "converged" if result["status"] == "optimal" else result["status"]
        return Timed(verdict, result["timing"]["solve_ms"] / 1e3, steps, result["welfare"])

    return median_run(run, run())


def time_ipopt(program: Program, welfare_of: Callable, favourite: str | None = None) -> Timed:
    """With the fastest of its settings, at opfd's tolerance. If a `favourite` converges, no other is tried."""

    def solver(name: str, limit_s: float) -> Callable:
        return program.solver(tol=1e-6, max_wall_time=limit_s, **IPOPT_SETTINGS[name])

    return _time_settings(solver, sorted(IPOPT_SETTINGS, key=lambda name: name != favourite), welfare_of, favourite)


def time_uno(program: Program, welfare_of: Callable) -> Timed:
    """With the faster of its presets, on the same model as Ipopt and at the same tolerance."""

    def solver(name: str, limit_s: float) -> Callable:
        tolerances = {"primal_tolerance": 1e-6, "dual_tolerance": 1e-6}
        return program.solver("uno", time_limit=limit_s, **tolerances, **UNO_SETTINGS[name])

    is_small = sum(part[0].numel() for part in program.variables) <= MOST_VARIABLES_FOR_SQP
    return _time_settings(solver, list(UNO_SETTINGS)[: None if is_small else 1], welfare_of)


def _time_settings(solver: Callable, names: list[str], welfare_of: Callable, favourite: str | None = None) -> Timed:
    def runner(name: str, limit_s: float) -> Callable[[], Timed]:
        solve = solver(name, limit_s)

        def run() -> Timed:
            found = solve()
            if not found.converged:
                return Timed(found.verdict, found.seconds, found.iterations, settings=name)
            return Timed("converged", found.seconds, found.iterations, welfare_of(found), name)

        return run

    tried: list[Timed] = []
    for name in names:
        to_beat = min((timed.seconds for timed in tried if timed.converged), default=IPOPT_LIMIT_S)
        run = runner(name, max(to_beat, ENOUGH_S))
        tried.append(median_run(run, run(), ENOUGH_S / 2))
        if favourite and tried[-1].converged:
            break
    return _fastest(tried)


def _fastest(tried: list[Timed]) -> Timed:
    return min((timed for timed in tried if timed.converged), key=lambda timed: timed.seconds, default=tried[0])


def runopp_on_snapshot(snapshot: dict, limit_s: float) -> Timed:
    """`runopp` knows no circle, cone or logarithm, so it gets an easier problem: most energy, within a box.

    Its welfare is that of its setpoints by the snapshot's utilities, though they may lie outside the cone.
    """
    net, devices = to_pandapower(snapshot, {}), contract.rows(snapshot, "devices")
    able = [contract.capability(device) for device in devices]
    net.sgen["controllable"], net.sgen["min_p_mw"] = True, 0.0
    net.sgen["max_p_mw"] = [device.p_max / 1e3 for device in able]
    net.sgen["max_q_mvar"] = [device.cone * device.p_max / 1e3 for device in able]
    net.sgen["min_q_mvar"] = -net.sgen.max_q_mvar
    pandapower.create_poly_costs(net, net.sgen.index, "sgen", cp1_eur_per_mw=-1.0)

    def welfare_of(solved) -> float:
        setpoints = dict(zip(solved.sgen.name, 1e3 * solved.res_sgen[["p_mw", "q_mvar"]].to_numpy(), strict=True))
        drawn = dict(zip(solved.ext_grid.name, 1e3 * solved.res_ext_grid.p_mw, strict=True))
        return contract.welfare(snapshot, setpoints, drawn)

    return _time_runopp(net, welfare_of, limit_s)


def runopp_on_case(case: dict, limit_s: float) -> Timed:
    """pandapower's own conversion, which limits currents for MVA and drops the angle limits."""
    with _quiet():
        net = from_ppc(copy.deepcopy(case))
    net.ext_grid["controllable"] = True
    return _time_runopp(net, lambda solved: -solved.res_cost, limit_s)


def _time_runopp(net, welfare_of: Callable, limit_s: float) -> Timed:
    def run(name: str) -> Timed:
        try:
            with _quiet(), _at_most(limit_s):
                pandapower.runopp(net, numba=False, PDIPM_MAX_IT=500, **RUNOPP_SETTINGS[name])
        except TimeoutError:
            return Timed(f"over {limit_s:g} s")
        except (pandapower.OPFNotConverged, pandapower.LoadflowNotConverged):
            return Timed("did not converge")
        except Exception as error:  # such as for a reference bus with no generator; the other solvers still count
            return Timed(f"refused: {str(error)[:40]}")
        raw = net._ppc_opf if "raw" in net.get("_ppc_opf", {}) else net._ppc
        return Timed("converged", raw["et"], raw["raw"]["output"]["iterations"], welfare_of(net), name)

    tried = []
    for name in RUNOPP_SETTINGS:
        tried.append(median_run(lambda name=name: run(name), run(name), ENOUGH_S / 2))
        if tried[-1].verdict.startswith("over"):  # its other settings take as long for a step
            break
    return _fastest(tried)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextlib.contextmanager
def _at_most(seconds: float) -> Iterator[None]:
    def expire(*_) -> None:
        raise TimeoutError

    before = signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds, 0.1)  # again and again, should a bare `except` swallow it
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
