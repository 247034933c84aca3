"""The steps from a grid to its result: read it, build its case, run the studies and report.

Workers, the library and the command line all solve through this module.
"""

import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson

from opfd.formats.beside import Beside, load_network
from opfd.goals import pursue, refuse_load_margin
from opfd.grid.case import Case
from opfd.grid.model import Grid
from opfd.grid.network_models import build_case, describe
from opfd.grid.storage import within_energy
from opfd.jit.compiled import cache_is_complete, filling_cache
from opfd.report.check import Checked
from opfd.report.meters import meter_table
from opfd.report.model_errors import model_errors
from opfd.report.result import build_result
from opfd.report.validation import build_validation
from opfd.schemas.options import VALID_FOR_S, Options, ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_DEVICES
from opfd.solver import driver, line_end
from opfd.solver.answer import Memory
from opfd.solver.balanced import precompile
from opfd.solver.estimation.precompile import compile_estimator
from opfd.solver.problem import Problem
from opfd.solver.settings import Clock, Progress, Settings
from opfd.studies.corrections.study import Post
from opfd.studies.discrete.tap_groups import group_taps
from opfd.studies.hunting import hunting_warnings
from opfd.studies.observation import Known, observe, snapshot_post
from opfd.studies.outcome import TOO_MESHED, Job, Plan, Start
from opfd.studies.schedules.memory import refuse_large_schedule

Monitor = Callable[[Progress], None]
"""Called every few Newton steps with `iteration`, `newton_steps`, `residual` and `elapsed_s`. An exception that it
raises ends the solve and reaches the caller, which is how a solve is cancelled."""

_TOO_LARGE_FOR_LINE_END = (
    f"formulation=line_end is a slow reference method that takes at most {line_end.MOST_NODES:,} buses, "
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

    case: Case
    memory: Memory | None
    plan: Plan | None

    def for_case(self, case: Case) -> Start:
        """Return the start for `case`. Solutions are in per unit, so they are dropped if the base power differs."""
        if case.base_kva == self.case.base_kva:
            return Start(self.memory, self.plan)
        return Start(self.memory and self.memory._replace(solution=None))


@dataclass(frozen=True, slots=True)
class Solved:
    """The result of a solve, the outcomes behind it, and the warm start for the next solve."""

    result: dict[str, Any]  # as schemas.result.Result describes it, in plain Python values
    checked: list[Checked]  # what the result was made from
    warm: WarmStart
    known: Known  # what the meters have shown, for the next post


def solve(
    body: bytes,
    options: Options,
    *,
    job_id: str | None = None,
    monitor: Monitor | None = None,
    beside: Beside | None = None,
) -> Solved:
    """Solve a file in any format from a flat start. Raises InputError."""
    began = time.perf_counter()
    return solve_case(
        prepare(load_network(body, options, beside), options), options, job_id=job_id, monitor=monitor, began=began
    )


def solve_network(grid: Grid, options: Options, *, warm: WarmStart | None = None) -> Solved:
    """Solve a grid that has been read already. Raises InputError."""
    return solve_case(prepare(grid, options, warm), options, warm=warm)


def prepare(grid: Grid, options: Options, warm: WarmStart | None = None) -> Case:
    """Build the case to solve for these options, reusing the warm start's case where possible. Raises InputError."""
    if options.goal != "state":
        with np.errstate(all="ignore"):
            grid = within_energy(grid, options.valid_for_s or VALID_FOR_S, options.goal == "setpoints")
    return _case(grid, options, warm.case if warm else None)


@np.errstate(all="ignore")  # missing limits and de-energised buses give infinities and NaNs
def _case(grid: Grid, options: ReadOptions, like: Case | None = None) -> Case:
    """Build the case, and refuse a grid that is too large or does not suit the formulation."""
    is_line_end = isinstance(options, Options) and options.formulation == "line_end"
    if is_line_end and grid.horizon:
        raise InputError(
            422, "formulation=line_end is for one instant, but this grid has a horizon. Use formulation=bus."
        )
    if (count := len(grid.devices.ids) + len(grid.sources.ids)) > MAX_DEVICES:
        raise InputError(
            413, f"The grid has {count:,} devices and sources; the most that opfd takes is {MAX_DEVICES:,}."
        )
    case = build_case(grid, like)
    if is_line_end and not isinstance(case.problem, Problem):
        raise InputError(
            422, "formulation=line_end is for balanced grids, but this one is unbalanced. Use formulation=bus."
        )
    if is_line_end and len(case.problem.curves.unit):
        raise InputError(422, "formulation=line_end does not take devices with curves. Use formulation=bus.")
    if is_line_end and isinstance(case.problem, Problem) and not line_end.fits(case.problem):
        raise InputError(413, _TOO_LARGE_FOR_LINE_END)
    if grid.horizon and isinstance(options, Options) and options.goal == "setpoints":
        refuse_large_schedule(case)
    return case


@np.errstate(all="ignore")
def solve_case(
    case: Case,
    options: Options,
    *,
    job_id: str | None = None,
    warm: WarmStart | None = None,
    monitor: Monitor | None = None,
    began: float | None = None,
    steady: bool = False,
    loop: tuple[Post, Known] | None = None,
) -> Solved:
    """Run the studies on a case and build the result. Raises InputError.

    `began` is the value of `time.perf_counter()` when reading the input began. With `steady`, a tap, a bank or an
    output step moves only for a clear gain in welfare, as the measurement loop requires. `loop` has a post and what the
    earlier ones have shown.
    """
    began = began or time.perf_counter()
    case.load_kernels()
    start, (post, known) = warm.for_case(case) if warm else Start(), loop or (snapshot_post(case.grid), Known.none())
    job = Job(options, _settings(options), Clock(options.time_limit_s, monitor), steady)
    observed = observe(case, known, post, job, start.memory)
    checked, solve_s = pursue(observed, job, start)
    if not (warm and options.goal == "state"):  # a state has no optimum to start from, so the last one is kept
        start = checked[0].outcome.start
    result = build_result([_with_hunting(one) for one in checked], options, job_id or uuid.uuid4().hex)
    if loop or len(post.readings.row):
        in_use = observed.in_use
        result["model_errors"] = (
            model_errors(in_use, observed.case.meter_points, post.when.time) if len(in_use.point) else []
        )
    if options.detail != "setpoints" and any(len(one.status) for one in observed.judged):
        result["meters"] = meter_table(observed.case, observed.judged)
    result["timing"] = {"solve_ms": solve_s * 1e3, "total_ms": (time.perf_counter() - began) * 1e3}
    return Solved(result, checked, WarmStart(case.periods[-1], *start), observed.known)


def _with_hunting(checked: Checked) -> Checked:
    """Add a warning for the first period in which the devices' curves may make them oscillate."""
    outcome = checked.outcome
    each = (
        hunting_warnings(*period, outcome.answer.memory)
        for period in zip(outcome.cases, outcome.solutions, strict=True)
    )
    found = next(filter(None, each), None)
    return checked._replace(outcome=outcome._replace(warnings=[*outcome.warnings, *found])) if found else checked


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


def validate_network(grid: Grid, options: ReadOptions) -> dict[str, Any]:
    """Return a grid's `schemas.result.Validation` as a dict, or raise the InputError that solving it would raise."""
    case = _case(grid, options)
    if isinstance(options, Options) and options.goal == "envelopes":
        from opfd.studies.envelopes.study import refuse_unsuited

        refuse_unsuited(case, options.formulation)
    if isinstance(options, Options) and options.goal == "state":
        refuse_load_margin(options)
    elif grid.tap_changers:
        group_taps(grid)
    if driver.order(case.problem) is None:
        raise InputError(413, TOO_MESHED)
    return build_validation(case)


def validate(body: bytes, options: ReadOptions, beside: Beside | None = None) -> dict[str, Any]:
    return validate_network(load_network(body, options, beside), options)


def describe_file(body: bytes, options: ReadOptions, beside: Beside | None = None) -> dict[str, Any]:
    """Read a file in any format, and return the description that the web page draws."""
    return describe(load_network(body, options, beside))


def to_json(document: Any) -> bytes:
    return orjson.dumps(document)


def kernels_are_compiled() -> bool:
    """Tell whether `warm_up` can do without compiling, which takes tens of seconds."""
    return cache_is_complete()


def warm_up() -> None:
    """Load the kernels, compiling them if need be, and run a few small solves. Safe in several processes at once."""
    with filling_cache(), precompile.on_a_second_core():
        grid = load_network(to_json(_WARM_UP), ReadOptions())
        warm = solve_network(grid, Options(time_limit_s=3600)).warm
        compile_estimator()
        precompile.compile_steps(last_first=True)
        solve_network(grid, Options(time_limit_s=3600), warm=warm)
        solve_network(grid, Options(time_limit_s=3600, max_iterations=1))
        solve(to_json(_WARM_UP), Options(time_limit_s=3600, v_max_pu=0.91))  # a limit that cannot be kept


def warm_up_unbalanced() -> None:
    """Load the unbalanced model's kernels, compiling them if need be.

    Calling this is optional: a solve that needs these kernels loads them before its clock starts.
    """
    from opfd.grid.unbalanced.case import FeederCase

    FeederCase.load_kernels()
