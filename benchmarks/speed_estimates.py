"""Times state estimation: alone beside power-grid-model's, within a measurement post, and on ten times the grid."""

import itertools
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import orjson
from power_grid_model import PowerGridModel
from power_grid_model.errors import PowerGridError

from benchmarks import speed_meters as meters
from benchmarks import speed_service as http
from benchmarks.speed_report import Target
from opfd import pipeline
from opfd.control.post import Controller, Request
from opfd.control.state import State
from opfd.control.stored_setpoints import latest_of
from opfd.formats.load import load_network
from opfd.formats.snapshot.reader import read_snapshot
from opfd.grid.model import Grid
from opfd.schemas.options import MAX_AGE_S, Options
from opfd.solver.estimation.fit import Point, fit
from opfd.solver.estimation.system import pattern_of
from opfd.solver.settings import Clock, Settings
from opfd.studies.observation import Known, Observed, observe, snapshot_post
from opfd.studies.outcome import Job
from tests.support.metering import power_flow, with_readings
from tests.support.pgm_estimator import estimator_input, run_estimator
from tests.support.pgm_grids import is_balanced

GRIDS = ("lv-129", "mv-144", "mvlv-5481")
MODELS = {"balanced": False, "by phase": True}
STATE = Options(goal="state", time_limit_s=600)  # the tests for bad data would stop at half of a short time limit
TURNS, POSTS = 7, 21
PEER_TOLERANCE_PU = 1e-5  # the change of voltage at which opfd's steps end too
START_STD_PU = 10.0
SAME_VOLTAGE_PU = 1e-4


class Took(NamedTuple):
    seconds: float


def against_power_grid_model(names: tuple[str, ...]) -> list[Target]:
    """Time an estimate alone beside Newton-Raphson on a new model. Making the case or the model is not counted."""
    targets, apart = [], {model: [] for model in MODELS}
    for name, model, kind in itertools.product(names, MODELS, meters.METERINGS):
        snapshot, title = meters.metered(name, kind, MODELS[model]), f"{name}, {model}, {kind}"
        body = orjson.dumps(snapshot)
        grid, result = load_network(body, STATE), pipeline.solve(body, STATE).result
        peer = _Peer(snapshot, result["setpoints"])
        try:
            ours, squares, theirs = http.in_turns([_timed(grid), _least_squares(grid), peer.estimate], TURNS)
        except PowerGridError as error:
            [ours], comparison = http.in_turns([_timed(grid)], TURNS), f"fails with {type(error).__name__}"
        else:
            # The result's own voltages include its corrections, which are no part of least squares.
            state = power_flow(with_readings(snapshot, {"loads": result["loads"]}), result["setpoints"])
            apart[model].append(float(abs(state["buses", "vm_pu"] - peer.voltages).max()))
            comparison = f"{theirs.seconds * 1e3:8.2f} ms, {apart[model][-1]:.1e} pu apart"
            for what, took in (("an estimate", ours), ("its least squares", squares)):
                targets.append(Target(f"{title}: {what} / power-grid-model's", took.seconds / theirs.seconds, 1, True))
        times = f"opfd {ours.seconds * 1e3:8.2f} ms, power-grid-model {comparison}"
        remarks = sorted({warning["code"] for warning in result["warnings"]} - {"infeasible"})
        remarks += [f"corrections: {len(result['model_errors'])}"] if result["model_errors"] else []
        print(f"{title:<28}{len(grid.readings.row):>7} readings: {times}", *remarks, sep="; ", flush=True)
    for model, own in apart.items():
        what = f"power-grid-model, {model}: estimates that converge"
        targets.append(Target(what, len(own), len(names) * len(meters.METERINGS)))
    # By phase, power-grid-model can miss the minimum of the weighted squares, so that distance is only printed.
    farthest = max(apart["balanced"], default=np.nan)
    return [*targets, Target("power-grid-model, balanced: its voltages differ by, pu", farthest, SAME_VOLTAGE_PU, True)]


def in_the_loop(names: tuple[str, ...]) -> list[Target]:
    """Time a post with meters and margins against one to the exact grid. Both move the loads and available powers."""
    targets = []
    with http.serving() as service:
        for name, model, kind in itertools.product(names, MODELS, meters.METERINGS):
            exact, title = meters.exact(name, MODELS[model]), f"{name}, {model}, {kind}"
            uncertain, plain = meters.uncertain(exact), list(itertools.islice(http.drifting(exact), POSTS + 1))
            loops = {"exact": (exact, plain), "uncertain": (uncertain, list(_with_meters(uncertain, plain, kind)))}
            ways = {
                "in the worker": [_Worker(grid).poster(iter(posts)) for grid, posts in loops.values()],
                "over HTTP": [http.poster(service, key, grid, iter(posts)) for key, (grid, posts) in loops.items()],
            }
            for way, asks in ways.items():
                without, estimated = http.in_turns(asks, POSTS)
                times = (f"{one.seconds * 1e3:8.2f} ms in {one.steps:3g} steps" for one in (estimated, without))
                print(f"{title:<28}{way:<14}a post with an estimate", " and without ".join(times), flush=True)
                ratio = estimated.seconds / without.seconds
                targets.append(Target(f"{title}: a post with / without, {way}", ratio, 3, True))
    return targets


def growth(bodies: dict[int, bytes], unit: str) -> list[Target]:
    """Compare the time of an estimate alone on two grids, and the most memory that it allocates."""
    grids = [load_network(body, STATE) for body in bodies.values()]
    times, peaks = http.in_turns([_timed(grid) for grid in grids], TURNS), [_peak_bytes(grid) for grid in grids]
    for size, grid, took, peak in zip(bodies, grids, times, peaks, strict=True):
        figures = f"{took.seconds * 1e3:9.1f} ms, {peak / 1e6:.1f} MB"
        print(f"{size:>7} {unit}, {len(grid.readings.row):>7} readings: an estimate alone {figures}", flush=True)
    span = "{:,} to {:,} {}".format(*bodies, unit)
    return [
        Target(f"{span}: growth of an estimate's time", times[1].seconds / times[0].seconds, 15, True),
        Target(f"{span}: growth of an estimate's memory", peaks[1] / peaks[0], 12, True),
    ]


def _prepared(grid: Grid) -> Callable[[], Observed]:
    """Return a function that estimates the state of a new case, with nothing kept from an earlier estimate."""
    case, job = pipeline.prepare(grid, STATE), Job(STATE, Settings(), Clock(STATE.time_limit_s, None), False)
    return np.errstate(all="ignore")(lambda: observe(case, Known.none(), snapshot_post(grid), job, None))


def _timed(grid: Grid) -> Callable[[], Took]:
    def ask() -> Took:
        estimate, began = _prepared(grid), time.perf_counter()
        estimate()
        return Took(time.perf_counter() - began)

    return ask


def _least_squares(grid: Grid) -> Callable[[], Took]:
    """Time the ordering and the Gauss-Newton steps alone, without the start, the tests of meters and the variances."""
    present = _prepared(grid)().estimate.present
    equations, last = present.instant.equations, present.fit

    def ask() -> Took:
        began = time.perf_counter()
        start = Point.of(equations, equations.point.variables, 0 * last.change)
        pattern = pattern_of(equations.count, [equations.pairs], last.slopes, equations.by_input, equations.forms)
        fit(equations, pattern, last.priors, last.meters, start)
        return Took(time.perf_counter() - began)

    return ask


def _peak_bytes(grid: Grid) -> int:
    estimate = _prepared(grid)
    tracemalloc.start()
    try:
        estimate()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class _Peer:
    """power-grid-model's estimator on one snapshot, with the voltages of its last estimate.

    It starts from a bus's measured voltage or else from 1 pu, and diverges if such buses are neighbours. So each bus
    without a meter gets one of negligible weight, at the power flow of the profiles. That power flow is not timed.
    """

    def __init__(self, snapshot: dict, outputs: list[dict]) -> None:
        buses = [
            {"measured_vm_pu": vm_pu, "measured_std_pu": START_STD_PU} | bus
            for bus, vm_pu in zip(snapshot["buses"], power_flow(snapshot, outputs)["buses", "vm_pu"], strict=True)
        ]
        snapshot = snapshot | {"buses": buses}
        self._input, self._is_balanced, self.voltages = estimator_input(snapshot), is_balanced(snapshot), np.zeros(0)

    def estimate(self) -> Took:
        model, began = PowerGridModel(self._input), time.perf_counter()
        output = run_estimator(model, self._is_balanced, PEER_TOLERANCE_PU, output_component_types=["node"])
        seconds, self.voltages = time.perf_counter() - began, output["node"]["u_pu"]
        return Took(seconds)


class _Worker:
    """Does in this process what a worker does for each post to a network that it holds, after a first empty post."""

    def __init__(self, snapshot: dict) -> None:
        self._controller, self._options = Controller(), Options(detail="setpoints")
        self._state = State.restore(read_snapshot(orjson.dumps(snapshot), stored=True), b"", time.time())
        self.post({})

    def post(self, readings: dict) -> http.Answered:
        body, request = http.stamped(readings), Request("bench", "job", self._options, MAX_AGE_S, time.time())
        began = time.perf_counter()
        result, self._state = self._controller.answer(self._state, body, request, began=began)
        content, *_ = pipeline.to_json(result), self._state.dump(), latest_of(result)
        seconds, self.setpoints = time.perf_counter() - began, result["setpoints"]
        return http.answered("The worker", seconds, content)

    def poster(self, posts: Iterator[dict]) -> Callable[[], http.Answered]:
        return lambda: self.post(next(posts))


def _with_meters(grid: dict, posts: list[dict], kind: str) -> Iterator[dict]:
    """Yield the posts with the readings of a closed loop, in which the devices are at the last answer's setpoints."""
    worker, rng = _Worker(grid), np.random.default_rng(0)
    for post in posts:
        post = with_readings(post, meters.readings_at(with_readings(grid, post), kind, worker.setpoints, rng))
        worker.post(post)
        yield post
