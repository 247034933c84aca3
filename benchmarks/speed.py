"""Times opfd beside Ipopt, Uno and pandapower's `runopp`, then whole requests, and prints each figure and its target.

python -m benchmarks.speed [PART ...] [--quick] [--plot [FILE]] [--feeder FILE ...]

simbench   cold solves of distribution grids, and the whole HTTP request for each
flows      how many power flows of power-grid-model a cold solve costs, balanced and by phase
compile    the first compile, against that of the first release
pglib      cold solves of every typical-operation case of 1,000 to 10,000 buses
loop       a whole measurement post to a stored network, balanced and unbalanced, against Ipopt's solve
growth     time and memory of a request, from 10,000 to 100,000 radial buses
mesh       how far a solve of a 20,000-bus lattice runs over its time limit
feeders    cold solves of unbalanced feeders; reading and solving a large one; growth from 10,000 to 100,000 nodes
reading    the first read of OpenDSS feeders against their solves
controls   ninety tap changers against one cold solve; envelopes for 39 to 1,014 devices
envelopes  a day of sites' envelopes against one period; growth with ten times the sites
switching  the 118-bus feeder; growth with ten times the buses and switches
inverters  cold solves with a curve on every device against those without, balanced and by phase; steps on every device
schedules  days with stores, beside Ipopt; growth from 96 to 960 periods; 200 stores
estimates  an estimate beside power-grid-model's; a post with and without one; growth with ten times the meters
workers    requests per second with two workers, against one
"""

import argparse
import contextlib
import math
import os
import platform
import statistics
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import orjson

from benchmarks import speed_curves as curves
from benchmarks import speed_estimates as estimates
from benchmarks import speed_feeders as feeders
from benchmarks import speed_grids as grids
from benchmarks import speed_service as http
from benchmarks import speed_solvers as solvers
from benchmarks.speed_compile import FIRST_RELEASE, compile_s
from benchmarks.speed_envelopes import days_and_sites
from benchmarks.speed_meters import METERINGS, metered
from benchmarks.speed_power_flow import time_power_flow
from benchmarks.speed_reading import reads_and_solves, regulated_town
from benchmarks.speed_report import HEADING, Race, Target, plot, print_race
from benchmarks.speed_steps import steps_on_every_device
from benchmarks.speed_switching import one_and_ten
from opfd import pipeline
from opfd.arguments import body_of
from opfd.formats.load import convert, load_network
from opfd.grid.network_models import build_case
from opfd.schemas.options import Options
from tests.support import contract
from tests.support.circuit import circuit_of
from tests.support.ipopt import Program
from tests.support.ipopt_days import DayProgram, mean_welfare
from tests.support.pgm_grids import by_phase
from tests.support.street import streets
from tests.support.street_day import street_day

PARTS = (
    *("simbench", "flows", "compile", "pglib", "loop", "growth", "mesh", "feeders", "reading"),
    *("controls", "envelopes", "switching", "inverters", "schedules", "estimates", "workers"),
)
SAME_VOLTAGE = 1e-3  # pu
DAYS = (("lv-97", 24, 8), ("mv-99", 24, 12), ("mv-111", 48, 12), ("lv-129", 96, 28))  # periods, stores
SETTINGS_RACED_ON = 5  # the first PGLib cases try Uno and all of Ipopt's settings, and the rest Ipopt's winner
RUNOPP_FAILURES = 4  # after so many in a row, runopp is not given the larger PGLib cases


class Benchmark:
    """Each part prints its measurements and answers with its targets."""

    def __init__(self, quick: bool, runopp_limit_s: float, feeder_files: list[Path]) -> None:
        self.quick, self.runopp_limit_s, self.feeder_files = quick, runopp_limit_s, feeder_files
        self.races: dict[str, list[Race]] = {}

    def _record(self, family: str, race: Race) -> None:
        if family not in self.races:
            print(HEADING)
        self.races.setdefault(family, []).append(race)
        print_race(race)

    def _over_ipopt(self, family: str, bound: float) -> list[Target]:
        races = self.races[family]
        ratios = [ratio for race in races if (ratio := race.ratio("Ipopt"))]
        if of_uno := [ratio for race in races if "Uno" in race.runs and (ratio := race.ratio("Uno"))]:
            print(f"{family}: Uno / cold solve, geometric mean of {len(of_uno)}: {_geometric_mean(of_uno):.1f}")
        solved = sum(race.runs["opfd"].converged for race in races)
        return [
            Target(f"{family}: grids that opfd solves", solved, len(races)),
            Target(f"{family}: Ipopt / cold solve, geometric mean of {len(ratios)}", _geometric_mean(ratios), bound),
        ]

    def simbench(self) -> list[Target]:
        for name in list(grids.SIMBENCH)[: 1 if self.quick else None]:
            self._record("SimBench", self._race_on(name))
        with http.serving() as service:
            for race in self.races["SimBench"]:
                answer = http.cold_request(service, orjson.dumps(grids.midday(race.grid)), 11)
                print(f"{race.grid:<16}whole request {answer.seconds * 1e3:8.2f} ms ({answer.shares()})")
        largest = self.races["SimBench"][-1]
        steps = Target(f"{largest.grid}: Newton steps", largest.runs["opfd"].steps, 30, True)
        return [*self._over_ipopt("SimBench", 60), steps]

    def flows(self) -> list[Target]:
        names, apart = list(grids.SIMBENCH)[: 1 if self.quick else None], []
        radial = [name for name in names if not name.startswith("hv")]
        for kind, snapshots in (
            ("balanced", {name: grids.midday(name) for name in names}),
            ("by phase", {name: by_phase(grids.midday(name)) for name in radial}),
        ):
            costs = []
            for name, snapshot in snapshots.items():
                ours, result = solvers.time_opfd(body := orjson.dumps(snapshot)), pipeline.solve(body, Options()).result
                theirs = time_power_flow(snapshot, result)
                costs.append(ours.seconds / theirs.seconds)
                apart.append(theirs.apart_pu)
                times = f"solve {ours.seconds * 1e3:8.2f} ms, power flow {theirs.seconds * 1e3:6.2f} ms"
                print(f"{name:<12}{kind}  {times}: {costs[-1]:5.1f} of them; {ours.verdict}")
            print(f"{kind}: a solve costs {_geometric_mean(costs):.1f} power flows, as a geometric mean")
        return [Target("The power flows' voltages differ from opfd's by, pu", max(apart), SAME_VOLTAGE, True)]

    def compile(self) -> list[Target]:
        turns = [(compile_s(FIRST_RELEASE), compile_s()) for _ in range(1 if self.quick else 5)]
        then, now = http.medians(turns)
        print(f"{FIRST_RELEASE} {then:.0f} s, this checkout {now:.0f} s")
        return [Target(f"The first compile / that of {FIRST_RELEASE}", now / then, 0.5, True)]

    def _race_on(self, name: str) -> Race:
        snapshot = grids.midday(name)
        runs = {
            "opfd": solvers.time_opfd(orjson.dumps(snapshot)),
            "Ipopt": _peer_on(snapshot),
            "Uno": _peer_on(snapshot, solvers.time_uno),
            "runopp": solvers.runopp_on_snapshot(snapshot, self.runopp_limit_s),
        }
        return Race(name, len(snapshot["buses"]), runs)

    def pglib(self) -> list[Target]:
        wins, failures = Counter(), 0
        for path in grids.pglib_files()[: 1 if self.quick else None]:
            case, favourite = grids.pglib_tables(path), None
            program = Program(grids.pglib_circuit(case))
            if wins.total() >= SETTINGS_RACED_ON:
                [(favourite, _)] = wins.most_common(1)
            runs = {
                "opfd": solvers.time_opfd(path.read_bytes()),
                "Ipopt": solvers.time_ipopt(program, lambda x: x.objective, favourite),
                "Uno": solvers.NOT_TRIED if favourite else solvers.time_uno(program, lambda x: x.objective),
                "runopp": solvers.NOT_TRIED,
            }
            if failures < RUNOPP_FAILURES:
                runs["runopp"] = solvers.runopp_on_case(case, self.runopp_limit_s)
            wins[runs["Ipopt"].settings] += runs["Ipopt"].converged
            failures = 0 if runs["runopp"].converged else failures + 1
            self._record("PGLib", Race(path.stem.removeprefix("pglib_opf_case"), len(case["bus"]), runs))
        return self._over_ipopt("PGLib", 20)

    def loop(self) -> list[Target]:
        """Time a whole measurement post, with HTTP and the durable commit, beside Ipopt's solve of the same grid."""
        pipeline.warm_up_unbalanced()
        ratios: dict[str, list[float]] = {"Balanced": [], "Unbalanced": []}
        bounds: dict[str, list[float]] = {"Balanced": [], "Unbalanced": []}
        with http.serving() as service:

            def compare(kind: str, name: str, snapshot: dict, ipopt_s: float) -> None:
                post = http.measurement_update(service, snapshot, 21)
                ratios[kind].append(ipopt_s / post.seconds)
                bounds[kind].append(ipopt_s / (post.solving_s + post.outside_s))
                times = f"post {post.seconds * 1e3:7.2f} ms, {post.steps:g} steps ({post.shares()})"
                print(f"{name:<16}{times}; Ipopt / post {ratios[kind][-1]:.1f}")

            for name in ("lv-129", "mv-144", "mvlv-5481")[: 1 if self.quick else None]:
                compare("Balanced", name, snapshot := grids.midday(name), _peer_on(snapshot).seconds)
            for stations in (1,) if self.quick else (1, 3, 10, 30):
                body = feeders.town(stations)
                compare("Unbalanced", f"town-{stations}", convert(body, Options())[0], _ipopt_on_feeder(body).seconds)
        for kind, own in bounds.items():
            print(f"{kind}: Ipopt / post, if reading and reporting took no time: {_geometric_mean(own):.1f}")
        return [
            Target(
                f"{kind}: Ipopt's solve / a whole measurement post, geometric mean",
                _geometric_mean(ratios[kind]),
                bound,
            )
            for kind, bound in (("Balanced", 25), ("Unbalanced", 20))
        ]

    def growth(self) -> list[Target]:
        sizes = (1000, 10_000) if self.quick else (10_000, 100_000)
        return self._growth({size: orjson.dumps(streets(size - 1)) for size in sizes}, "buses")

    def _growth(self, bodies: dict[int, bytes], unit: str, first: bytes | None = None) -> list[Target]:
        """`first` loads what such grids need, which counts as idle."""
        sizes, seconds, grown, footprints, asks = list(bodies), [], [], [], []
        with contextlib.ExitStack() as held:
            for body in bodies.values():
                service = held.enter_context(http.serving())
                if first:
                    http.post(service, "/v1/solve", first)
                footprints.append(http.footprint(service, body))
                asks.append(partial(http.post, service, "/v1/solve", body))
            answers = http.in_turns(asks, 7)
        for size, (idle, peak), answer in zip(sizes, footprints, answers, strict=True):
            seconds.append(answer.seconds)
            grown.append(peak - idle)
            memory = f"peak {peak / 1e6:.0f} MB, idle {idle / 1e6:.0f} MB"
            print(f"{size:>7} {unit} {answer.seconds * 1e3:9.1f} ms {answer.steps:4g} steps; {memory}")
        span = f"{sizes[0]:,} to {sizes[1]:,} {unit}"
        return [
            Target(f"{span}: growth of the request's time", seconds[1] / seconds[0], 15, True),
            Target(f"{span}: growth of the peak memory above idle", grown[1] / grown[0], 12, True),
            Target(f"{sizes[1]:,} {unit}: peak memory of the API and its worker, GB", peak / 1e9, 2, True),
        ]

    def mesh(self) -> list[Target]:
        body = orjson.dumps(grids.lattice(30 if self.quick else 141))

        def seconds(limit_s: float) -> float:
            results = [pipeline.solve(body, Options(time_limit_s=limit_s)).result for _ in range(3)]
            taken = statistics.median(result["timing"]["solve_ms"] for result in results) / 1e3
            status, welfare = results[0]["status"], results[0]["welfare"]
            print(f"time_limit_s={limit_s:<8.3g}{taken:8.2f} s  {status}, welfare {welfare:.6g}")
            return taken

        least = seconds(1e-9)  # the ordering, one step, and the power flow at rest
        overrun = max(seconds(times * least) / (times * least) for times in (1, 2, 4))
        return [Target("Lattice: a solve's time / its limit, at 1, 2 and 4 times the least", overrun, 2, True)]

    def feeders(self) -> list[Target]:
        pipeline.warm_up_unbalanced()
        for stations in (1,) if self.quick else (1, 3, 10, 30):
            body = feeders.town(stations)
            runs = {"opfd": solvers.time_opfd(body), "Ipopt": _ipopt_on_feeder(body)}
            self._record("Unbalanced", Race(f"town-{stations}", 163 * stations + 3, runs))
        targets, small = self._over_ipopt("Unbalanced", 25), 3 if self.quick else 61
        for name, body in ({"town": feeders.town(small)} | self._own_feeders()).items():
            result = _median_result(body)
            what = f"{name}, {len(result['nodes']):,} nodes, {result['status']}: read and solved, s"
            targets.append(Target(what, result["timing"]["total_ms"] / 1e3, 2, True))
        towns = {163 * stations + 3: feeders.town(stations) for stations in (small, 10 * small)}
        return targets + self._growth(towns, "nodes", feeders.town(1))

    def reading(self) -> list[Target]:
        stations = 1 if self.quick else 30
        towns = {"town": feeders.town(stations), "regulated town": regulated_town(stations)}
        return reads_and_solves(towns | self._own_feeders())

    def controls(self) -> list[Target]:
        name = "lv-97" if self.quick else "mvlv-5481"
        snapshot = grids.midday(name)
        local = [one for one in snapshot["transformers"] if one["vn_lv_kv"] < 1]
        for one in local:
            one |= {"tap_controllable": True, "tap_min": -4, "tap_max": 4, "tap_step_percent": 2.5}
        held, moved = (_median_result(orjson.dumps(snapshot), taps=taps) for taps in ("held", "file"))
        print(
            f"{name}: {len(local)} taps gain {moved['welfare'] / held['welfare'] - 1:.2%} in {len(moved['runs'])} runs"
        )
        cost = moved["timing"]["solve_ms"] / held["timing"]["solve_ms"]
        targets = [Target(f"{name}: a solve with {len(local)} taps / a cold solve", cost, 20, True)]
        bodies = {f"town-{stations}": feeders.town(stations) for stations in ((1,) if self.quick else (1, 5, 26))}
        for name, body in (bodies | self._own_feeders()).items():
            result = _median_result(body, goal="envelopes", time_limit_s=600)
            what = f"{name}, {len(result['envelopes']):,} devices, {result['status']}: envelopes, s"
            bound = 1 if len(result["envelopes"]) < 100 else Options().time_limit_s
            targets.append(Target(what, result["timing"]["total_ms"] / 1e3, bound, True))
        return targets

    def envelopes(self) -> list[Target]:
        pipeline.warm_up_unbalanced()
        return days_and_sites(self.quick)

    def switching(self) -> list[Target]:
        return one_and_ten(self.quick)

    def inverters(self) -> list[Target]:
        pipeline.warm_up_unbalanced()
        names = curves.GRIDS[: 1 if self.quick else None]
        return curves.against_no_curves(names) + steps_on_every_device(names[-1])

    def schedules(self) -> list[Target]:
        for name, periods, stores in DAYS[: 1 if self.quick else None]:
            day = grids.day(name, periods, stores)
            favourite = "adaptive, lean" if periods > 48 else None  # to try all four would take minutes
            peer = solvers.time_ipopt(DayProgram(day), partial(mean_welfare, day), favourite)
            runs = {"opfd": solvers.time_opfd(orjson.dumps(day)), "Ipopt": peer}
            self._record("Schedules", Race(f"{name} {periods}×{stores}", len(day["buses"]), runs))
        name, periods, few, many = ("lv-97", 12, 4, 20) if self.quick else ("lv-129", 96, 28, 200)
        usual, crowded = (solvers.time_opfd(orjson.dumps(grids.day(name, periods, count))) for count in (few, many))
        print(
            f"{name}, {periods} periods, {many} stores: {crowded.verdict} in {crowded.seconds:.2f} s and "
            f"{crowded.steps} steps, {crowded.seconds / usual.seconds:.1f} times as long as {few} stores"
        )
        bodies = {days * periods: orjson.dumps(grids.day(name, periods, few, days)) for days in (1, 10)}
        return self._over_ipopt("Schedules", 5) + self._growth(bodies, "periods", orjson.dumps(street_day(batteries=4)))

    def estimates(self) -> list[Target]:
        pipeline.warm_up_unbalanced()
        names = estimates.GRIDS[: 1 if self.quick else None]
        targets = estimates.against_power_grid_model(names) + estimates.in_the_loop(names)
        for metering in METERINGS:
            snapshots = [metered(names[-1], metering, copies=copies) for copies in (1, 10)]
            bodies = {len(snapshot["buses"]): orjson.dumps(snapshot) for snapshot in snapshots}
            unit, first = f"buses, {metering}", orjson.dumps(metered(names[0], metering))
            targets += estimates.growth(bodies, unit) + self._growth(bodies, unit, first)
        return targets

    def _own_feeders(self) -> dict[str, bytes]:
        return {path.name: body_of(path) for path in self.feeder_files}

    def workers(self) -> list[Target]:
        names, seconds, count = (["lv-97"], 1, 1) if self.quick else (["mv-99", "mv-144", "hv-377"], 4, 5)
        bodies = [orjson.dumps(grids.midday(name)) for name in names]
        turns = [[http.requests_per_second(workers, bodies, seconds) for workers in (1, 2)] for _ in range(count)]
        one, two = http.medians(turns)
        print(f"{', '.join(names)}: {one:.0f} requests a second with one worker, {two:.0f} with two")
        return [Target("Requests per second, two workers / one", two / one, 1.6)]


def _median_result(body: bytes, **options) -> dict:
    results = [pipeline.solve(body, Options(**options)).result for _ in range(3)]
    return sorted(results, key=lambda result: result["timing"]["total_ms"])[1]


def _peer_on(snapshot: dict, time_peer: Callable = solvers.time_ipopt) -> solvers.Timed:
    program = Program(circuit_of(snapshot))
    return time_peer(program, lambda found: contract.welfare(snapshot, found.setpoints, found.drawn))


def _ipopt_on_feeder(body: bytes) -> solvers.Timed:
    program = feeders.FeederProgram(build_case(load_network(body, Options())))
    return solvers.time_ipopt(program, lambda found: found.objective)


def _geometric_mean(ratios: list[float]) -> float:
    return statistics.geometric_mean(ratios) if ratios else math.nan


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="all if none is given")
    parser.add_argument("--quick", action="store_true", help="the smallest grids only, to see that each part runs")
    parser.add_argument("--runopp-limit-s", type=float, default=20, help="for each of its solves (default 20)")
    parser.add_argument("--plot", nargs="?", type=Path, const=Path("docs/images/speed.png"), metavar="FILE")
    parser.add_argument(
        "--feeder", nargs="+", type=Path, default=[], metavar="FILE", help="OpenDSS masters to time too"
    )
    arguments = parser.parse_args()
    arguments.parts = arguments.parts or PARTS
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}")
    if arguments.plot and not {"simbench", "pglib"} & set(arguments.parts):
        parser.error("--plot needs the part simbench or pglib")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    pipeline.warm_up()
    benchmark, targets = Benchmark(arguments.quick, arguments.runopp_limit_s, arguments.feeder), []
    for part in arguments.parts:
        print(f"\n{part}", flush=True)
        targets += getattr(benchmark, part)()
    print("\ntargets" + " (which are not meant for the grids of --quick)" * arguments.quick, *targets, sep="\n")
    if arguments.plot:
        plot({name: races for name, races in benchmark.races.items() if name in ("SimBench", "PGLib")}, arguments.plot)


if __name__ == "__main__":
    main()
