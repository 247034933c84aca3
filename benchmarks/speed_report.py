"""The benchmark's tables and its plot."""

from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.speed_solvers import NOT_TRIED, Timed

# The colour and the marker of each solver.
SOLVERS = {"opfd": ("#0072b2", "o"), "Ipopt": ("#d55e00", "s"), "Uno": ("#009e73", "D"), "runopp": ("#555555", "^")}
HEADING = f"{'grid':<16}{'buses':>6}  {'solver':<7}{'ms':>11}{'steps':>7}{'welfare':>15}{'/ opfd':>8}  outcome"


class Race(NamedTuple):
    grid: str
    buses: int
    runs: dict[str, Timed]  # by solver

    def ratio(self, peer: str) -> float | None:
        """How many times faster opfd is; None unless both converged."""
        ours, theirs = self.runs["opfd"], self.runs[peer]
        return theirs.seconds / ours.seconds if ours.converged and theirs.converged else None


class Target(NamedTuple):
    what: str
    figure: float
    bound: float
    at_most: bool = False

    def __str__(self) -> str:
        met = self.figure <= self.bound if self.at_most else self.figure >= self.bound
        wanted = f"{'at most' if self.at_most else 'at least'} {self.bound:.3g}"
        return f"{self.what:<72}{self.figure:>8.3g}   {wanted:<15}{'met' if met else 'MISSED'}"


def print_race(race: Race) -> None:
    for solver, run in race.runs.items():
        title = f"{race.grid:<16}{race.buses:>6}" if solver == "opfd" else ""
        ratio = f"{ratio:.1f}" if solver != "opfd" and (ratio := race.ratio(solver)) else ""
        figures = f"{run.seconds * 1e3:>11.2f}{run.steps:>7}{run.welfare:>15.8g}{ratio:>8}" if run.converged else ""
        settings = f" ({run.settings})" if run.converged and run.settings else ""
        print(f"{title:<22}  {solver:<7}{figures:<41}  {run.verdict}{settings}", flush=True)


def plot(races_by_family: dict[str, list[Race]], path: Path) -> None:
    figure = Figure(figsize=(4.5 * len(races_by_family), 4), layout="constrained")
    panels = figure.subplots(1, len(races_by_family), sharey=True, squeeze=False)[0]
    for axes, (family, races) in zip(panels, races_by_family.items(), strict=True):
        for solver, (colour, marker) in SOLVERS.items():
            done = [(race.buses, race.runs[solver].seconds * 1e3) for race in races if race.runs[solver].converged]
            label = f"{solver}: solved {len(done)} of {sum(race.runs[solver] is not NOT_TRIED for race in races)}"
            axes.plot([buses for buses, _ in done], [ms for _, ms in done], marker, color=colour, label=label)
        axes.set(title=family, xlabel="Buses", xscale="log", yscale="log")
        axes.grid(alpha=0.3)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), frameon=False)
    panels[0].set_ylabel("Cold solve, ms")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=140)
