"""Read, model, solve, report: all that a worker runs."""

import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import orjson

from opfd.compiled import cache_is_complete, filling_cache
from opfd.formats.load import load_network
from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit, to_per_unit
from opfd.grid.topology import Topology, find_topology
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unit_scales import OnBase
from opfd.report.balanced.findings import NetworkFindings
from opfd.report.findings import Findings
from opfd.report.result import build_result
from opfd.report.validation import build_validation, wiring_of_feeder, wiring_of_network
from opfd.schemas.options import Options, ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_DEVICES
from opfd.solver import driver, line_end
from opfd.solver.answer import Memory
from opfd.solver.problem import Solution, Status
from opfd.solver.settings import Progress, Settings
from opfd.studies import optimum

if TYPE_CHECKING:
    from opfd.grid.unbalanced.per_unit import FeederPerUnit

Monitor = Callable[[Progress], None]
"""Called every few Newton steps with `iteration`, `newton_steps`, `residual` and `elapsed_s`. An exception that it
raises ends the solve and reaches the caller: that is how a solve is cancelled."""

_TOO_MESHED = (
    "The grid is too densely meshed to factorise in bounded memory: more so than a square lattice of 27,000 buses. "
    "Check for branches to the wrong buses."
)
_TOO_LARGE_FOR_LINE_END = (
    f"formulation=line_end is a slow reference, for at most {line_end.MOST_NODES:,} buses, "
    f"{line_end.MOST_BRANCHES:,} branches and {line_end.MOST_UNITS:,} devices and sources. Use formulation=bus."
)

_WARM_UP = {
    "buses": [{"id": "mv", "vn_kv": 20}, {"id": "a", "vn_kv": 0.4}, {"id": "b", "vn_kv": 0.4}],
    "sources": [{"id": "grid", "bus": "mv"}],
    "transformers": [
        {"id": "station", "hv_bus": "mv", "lv_bus": "a", "sn_kva": 100, "vn_hv_kv": 20, "vn_lv_kv": 0.4}
        | {"vk_percent": 4, "vkr_percent": 1}
    ],
    "lines": [{"id": "cable", "from_bus": "a", "to_bus": "b", "r_ohm": 0.5, "x_ohm": 0.1, "i_max_a": 100}],
    "devices": [{"id": "roof", "bus": "b", "s_max_kva": 60, "pf_min": 0.9}],
}


@dataclass(frozen=True, slots=True)
class WarmStart:
    """What the next solve of the same grid can reuse. Passing one that no longer fits is harmless."""

    topology: Topology | None  # a feeder has none
    base_kva: float
    memory: Memory


@dataclass(frozen=True, slots=True)
class Solved:
    result: dict[str, Any]  # as schemas.result.Result describes it, in plain Python values
    warm: WarmStart


def solve_network(
    network: Network | Feeder,
    options: Options,
    *,
    job_id: str | None = None,
    warm: WarmStart | None = None,
    monitor: Monitor | None = None,
    began: float | None = None,
) -> Solved:
    """`began` is the `time.perf_counter()` at which reading began. Raises InputError."""
    began = began or time.perf_counter()
    with np.errstate(all="ignore"):  # missing limits and dead buses are inf and NaN throughout
        grid, findings_of, topology = _model(network, options, warm)
        solving = time.perf_counter()
        answer = optimum.solve(grid.problem, _settings(options), _memory(warm, grid), monitor)
        solved = time.perf_counter()
        if answer is None:
            raise InputError(413, _TOO_MESHED)
        result = build_result(network, grid, findings_of(answer.solution), options, answer, job_id or uuid.uuid4().hex)
        if answer.status is Status.OPTIMAL and not result["within_limits"]:
            answer, refuted = optimum.retreat(grid.problem, answer), result["violations"]
            result = build_result(network, grid, findings_of(answer.solution), options, answer, result["id"], refuted)
    result["timing"] = {"solve_ms": (solved - solving) * 1e3, "total_ms": (time.perf_counter() - began) * 1e3}
    return Solved(result, WarmStart(topology, grid.base_kva, answer.memory))


class _Modelled(NamedTuple):
    grid: "PerUnit | FeederPerUnit"
    findings_of: Callable[[Solution], Findings]
    topology: Topology | None


def _model(network: Network | Feeder, options: ReadOptions, warm: WarmStart | None = None) -> _Modelled:
    if (count := len(network.devices.ids) + len(network.sources.ids)) > MAX_DEVICES:
        raise InputError(
            413, f"The grid has {count:,} devices and sources; the most that opfd takes is {MAX_DEVICES:,}."
        )
    is_line_end = isinstance(options, Options) and options.formulation == "line_end"
    if isinstance(network, Feeder):
        if is_line_end:
            raise InputError(422, "formulation=line_end is for balanced grids, and this one is not. Leave it out.")
        return _model_feeder(network, warm, isinstance(options, Options))
    topology = find_topology(network, warm.topology if warm else None)
    grid = to_per_unit(network, topology, warm.base_kva if warm else None)
    if is_line_end and not line_end.fits(grid.problem):
        raise InputError(413, _TOO_LARGE_FOR_LINE_END)
    return _Modelled(grid, partial(NetworkFindings, network, grid), topology)


def _model_feeder(feeder: Feeder, warm: WarmStart | None, to_solve: bool) -> _Modelled:
    """Only a feeder needs these modules, with their SciPy and their kernels."""
    from opfd.grid.unbalanced.per_unit import feeder_per_unit
    from opfd.report.unbalanced.findings import FeederFindings

    grid = feeder_per_unit(feeder, warm.base_kva if warm else None)
    if to_solve:
        warm_up_unbalanced()
    return _Modelled(grid, partial(FeederFindings, feeder, grid), None)


def _memory(warm: WarmStart | None, grid: OnBase) -> Memory | None:
    if warm is None:
        return None
    return warm.memory if warm.base_kva == grid.base_kva else warm.memory._replace(solution=None)


def _settings(options: Options) -> Settings:
    return Settings(
        time_limit_s=options.time_limit_s,
        tolerance=options.tolerance,
        max_iterations=options.max_iterations,
        rho_initial=options.rho_initial,
        rho_growth=options.rho_growth,
        multiplier_bound=options.multiplier_bound,
        multiplier_tolerance=options.multiplier_tolerance,
        formulation=options.formulation,
    )


def solve(body: bytes, options: Options, *, job_id: str | None = None, monitor: Monitor | None = None) -> Solved:
    """Solves a file in any format from a flat start. Raises InputError."""
    began = time.perf_counter()
    return solve_network(load_network(body, options), options, job_id=job_id, monitor=monitor, began=began)


def validate_network(network: Network | Feeder, options: ReadOptions) -> dict[str, Any]:
    """Raises the InputError that a solve with these options would; else answers as schemas.result.Validation."""
    with np.errstate(all="ignore"):
        grid = _model(network, options).grid
    if driver.order(grid.problem) is None:
        raise InputError(413, _TOO_MESHED)
    if isinstance(grid, PerUnit):
        return build_validation(network, grid.warnings, wiring_of_network(cast(Network, network), grid))
    return build_validation(network, grid.warnings, wiring_of_feeder(cast(Feeder, network), grid.live_buses))


def validate(body: bytes, options: ReadOptions) -> dict[str, Any]:
    return validate_network(load_network(body, options), options)


def to_json(document: Any) -> bytes:
    return orjson.dumps(document)


def kernels_are_compiled() -> bool:
    """False when `warm_up` will have to compile, which takes tens of seconds."""
    return cache_is_complete()


def warm_up() -> None:
    """Loads the kernels, compiling them if need be, and runs one small solve. Safe in several processes at once."""
    with filling_cache():
        network = load_network(to_json(_WARM_UP), ReadOptions())
        assert isinstance(network, Network)
        warm = solve_network(network, Options(time_limit_s=3600)).warm
        solve_network(network, Options(time_limit_s=3600), warm=warm)
        solve_network(network, Options(time_limit_s=3600, max_iterations=1))
        network.buses.v_max[1] = 0.91  # a limit that cannot be kept
        solve_network(network, Options(time_limit_s=3600))


def warm_up_unbalanced() -> None:
    """Likewise for feeders. A solve that needs these kernels calls this itself, before its clock starts."""
    from opfd.grid.unbalanced import warm_up

    warm_up.warm_up()
