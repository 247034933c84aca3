"""What every study is given, and what it returns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.case import Case
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice
from opfd.solver.answer import Answer, Memory
from opfd.solver.driver import Driver, recall
from opfd.solver.problem import AnyProblem, Solution
from opfd.solver.settings import Clock, Settings
from opfd.solver.subproblem import Worst

TOO_MESHED = (
    "The grid is too densely meshed to solve: factorising it would take more memory than a square lattice of 27,000 "
    "buses does, or one of 2,400 buses with four wires. Check for branches to the wrong buses."
)
SITE_MAXIMUM = -2  # in `Envelopes.limited_by`: the device is limited by the maximum of its site


class Job(NamedTuple):
    """One request's options, and the clock that all its runs share."""

    options: Options
    settings: Settings
    clock: Clock
    steady: bool = False  # whether a tap or a step moves only for a clear gain, as in the measurement loop

    def driver(
        self, problem: AnyProblem, memory: Memory | None, refusal: str = TOO_MESHED
    ) -> tuple[Driver, Solution | None]:
        """Return a driver, and a solution to start from if the memory has one that fits. Raises InputError."""
        pattern, previous = recall(problem, memory)
        if pattern is None:
            raise InputError(413, refusal)
        return Driver(problem, pattern, self.settings, self.clock), previous


class Plan(NamedTuple):
    """A schedule that a later one can start from."""

    periods: list[Solution]
    ledgers: Solution | None
    blocked: Flags  # by direction, period and battery
    ends_s: Floats  # of each period, in seconds since 1970; NaN if the input does not say


class Start(NamedTuple):
    """The data from an earlier solve on the same base power, for a warm start. What does not fit is ignored."""

    memory: Memory | None = None
    plan: Plan | None = None


class Coupling(NamedTuple):
    """What a study adds to its outcome when it solves several periods as one problem."""

    energy_prices: Floats  # of the minimum and the maximum energy, by period and battery
    locate: Callable[[Worst], tuple[int, Worst]]  # finds the period of a residual, and its place there
    plan: Plan | None


class SiteEnvelopes(NamedTuple):
    """The envelopes of the sites. Each array is by direction and site."""

    kw: Floats
    spare_kw: Floats  # how far they reach beyond what each site cannot curtail
    possible_kw: Floats  # roughly how much of each guarantee the grid can keep, if that is less than all of it
    limited_by: Indices  # the limit of the grid that narrows each envelope most, or NONE


class Envelopes(NamedTuple):
    """Each device's and site's export and import limit, and the corners at which the check must verify them."""

    export_kw: Floats  # by device
    import_kw: Floats
    case: Case  # that the following power flows belong to; if there are sites, it has stand-ins for their net power
    priced: Solution  # with all exporting, and with the prices of the limits that bound the envelopes
    corners: list[tuple[Solution, Complexes | None]]  # power flows to be checked too, each with its loads
    sites: SiteEnvelopes | None
    is_verified: bool  # false if no power flow shows whether they keep the limits
    limited_by: Indices  # by direction and device: the limit of `case` that narrows its envelope most, or NONE


class Estimated(NamedTuple):
    """What a result shows of the estimate. A complex value stands for P + jQ."""

    load_ids: list[str]
    load_kva: Complexes
    load_std: Complexes
    deviations: Floats  # by quantity of the first period; any further entries are ignored


class Outcome(NamedTuple):
    """The answer of a study for one period or for several. It has not been checked yet."""

    answer: Answer  # the verdict, and how the solver got there
    cases: Sequence[Case]
    solutions: Sequence[Solution]  # one for each case
    retreat: "Callable[[], Outcome] | None" = None  # gives a safe outcome if an optimal one fails the check
    coupling: Coupling | None = None
    envelopes: Envelopes | None = None
    warnings: Sequence[Notice] = ()
    estimated: Estimated | None = None

    @property
    def start(self) -> Start:
        """What the next solve can start from."""
        return Start(self.answer.memory, self.coupling.plan if self.coupling else None)
