"""Read, model, solve, report: all that a worker runs."""

import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import orjson

from opfd.compiled import cache_is_complete, filling_cache
from opfd.formats.load import load_network
from opfd.goals import Job, envelopes, setpoints
from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit
from opfd.grid.store_ranges import within_energy
from opfd.grid.unbalanced.feeder import Feeder
from opfd.modelling import TOO_MESHED, model
from opfd.modelling import WarmStart as WarmStart
from opfd.report.validation import build_validation, wiring_of_feeder, wiring_of_network
from opfd.schemas.options import VALID_FOR_S, Options, ReadOptions
from opfd.schemas.problem import InputError
from opfd.solver import driver
from opfd.solver.balanced import precompile
from opfd.solver.settings import Clock, Progress, Settings

Monitor = Callable[[Progress], None]
"""Called every few Newton steps with `iteration`, `newton_steps`, `residual` and `elapsed_s`. An exception that it
raises ends the solve and reaches the caller: that is how a solve is cancelled."""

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
    steady: bool = False,
) -> Solved:
    """`began` is the `time.perf_counter()` at which reading began. If `steady`, a tap moves only for a clear gain.

    Raises InputError.
    """
    began = began or time.perf_counter()
    with np.errstate(all="ignore"):  # missing limits and dead buses are inf and NaN throughout
        network = within_energy(network, options.valid_for_s or VALID_FOR_S, options.goal == "setpoints")
        modelled = model(network, options, warm)
        if isinstance(network, Feeder):
            warm_up_unbalanced()
        job = Job(job_id or uuid.uuid4().hex, options, _settings(options), Clock(options.time_limit_s, monitor), steady)
        result, warm, solve_s = (envelopes if options.goal == "envelopes" else setpoints)(modelled, job)
    result["timing"] = {"solve_ms": solve_s * 1e3, "total_ms": (time.perf_counter() - began) * 1e3}
    return Solved(result, warm)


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
        grid = model(network, options).grid
    if isinstance(options, Options) and options.goal == "envelopes":
        from opfd.studies.envelopes.uncertainty import refuse_unsuited

        refuse_unsuited(network, grid.problem, options.formulation)
    if driver.order(grid.problem) is None:
        raise InputError(413, TOO_MESHED)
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
    with filling_cache(), precompile.on_a_second_core():
        network = load_network(to_json(_WARM_UP), ReadOptions())
        assert isinstance(network, Network)
        warm = solve_network(network, Options(time_limit_s=3600)).warm
        precompile.compile_steps(last_first=True)
        solve_network(network, Options(time_limit_s=3600), warm=warm)
        solve_network(network, Options(time_limit_s=3600, max_iterations=1))
        network.buses.v_max[1] = 0.91  # a limit that cannot be kept
        solve_network(network, Options(time_limit_s=3600))


def warm_up_unbalanced() -> None:
    """Likewise for feeders. A solve that needs these kernels calls this itself, before its clock starts."""
    from opfd.grid.unbalanced import warm_up

    warm_up.warm_up()
