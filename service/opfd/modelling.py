"""A grid of either model in per unit, ready to be solved and reported."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit, to_per_unit
from opfd.grid.store_ranges import periods_of
from opfd.grid.topology import Topology, find_topology
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unit_scales import LEEWAY
from opfd.report.balanced.findings import NetworkFindings
from opfd.report.findings import Findings
from opfd.schemas.options import Options, ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_DEVICES
from opfd.solver import line_end
from opfd.solver.answer import Memory
from opfd.solver.problem import Solution
from opfd.studies.schedules.periods import Periods, Plan

if TYPE_CHECKING:
    from opfd.grid.unbalanced.per_unit import FeederPerUnit

TOO_MESHED = (
    "The grid is too densely meshed to factorise in bounded memory: more so than a square lattice of 27,000 buses. "
    "Check for branches to the wrong buses."
)
TOO_TIED = (
    "The stores tie the periods together too densely to factorise in bounded memory. Use longer periods, or join "
    "stores that stand near each other."
)
_TOO_LARGE_FOR_LINE_END = (
    f"formulation=line_end is a slow reference, for at most {line_end.MOST_NODES:,} buses, "
    f"{line_end.MOST_BRANCHES:,} branches and {line_end.MOST_UNITS:,} devices and sources. Use formulation=bus."
)


@dataclass(frozen=True, slots=True)
class WarmStart:
    """What the next solve of the same grid can reuse. Passing one that no longer fits is harmless."""

    topology: Topology | None  # a feeder has none
    base_kva: float
    memory: Memory | None
    plan: Plan | None = None


class Modelled(NamedTuple):
    network: Network | Feeder
    grid: "PerUnit | FeederPerUnit"
    findings_type: Callable[[Any, Any, Solution, float], Findings]
    memory: Memory | None  # as far as the last solve's still serves
    plan: Plan | None = None  # likewise
    later: tuple["Modelled", ...] = ()  # the other periods of a horizon, on the same base

    def findings(self, solution: Solution, reach: float = 1.0) -> Findings:
        return self.findings_type(self.network, self.grid, solution, reach)

    def warm_start(self, memory: Memory | None, plan: Plan | None = None) -> WarmStart:
        topology = self.grid.topology if isinstance(self.grid, PerUnit) else None
        return WarmStart(topology, self.grid.base_kva, memory, plan)

    def tied(self) -> Periods:
        return Periods(self.network, [one.grid for one in (self, *self.later)])


def model(network: Network | Feeder, options: ReadOptions, warm: WarmStart | None = None) -> Modelled:
    """Raises InputError."""
    if network.horizon is None:
        return _instant(network, options, warm)
    if isinstance(options, Options) and options.formulation == "line_end":
        raise InputError(422, "formulation=line_end is for one instant, and this grid has a horizon. Leave it out.")
    periods = periods_of(network)
    largest = int(np.argmax([one.devices.s_max[one.devices.in_service].sum() for one in periods]))
    leading = _instant(periods[largest], options, warm)
    alike = leading.warm_start(None)
    first, *later = (leading if t == largest else _in_period(t, one, options, alike) for t, one in enumerate(periods))
    is_same_base = warm and warm.base_kva == leading.grid.base_kva
    return first._replace(memory=leading.memory, plan=warm.plan if warm and is_same_base else None, later=tuple(later))


def _in_period(period: int, network: Network | Feeder, options: ReadOptions, alike: WarmStart) -> Modelled:
    try:
        return _instant(network, options, alike, np.inf)
    except InputError as error:
        raise InputError(error.status, f"In period {period}: {error.detail}", error.faults) from None


def _instant(
    network: Network | Feeder, options: ReadOptions, warm: WarmStart | None, leeway: float = LEEWAY
) -> Modelled:
    if (count := len(network.devices.ids) + len(network.sources.ids)) > MAX_DEVICES:
        raise InputError(
            413, f"The grid has {count:,} devices and sources; the most that opfd takes is {MAX_DEVICES:,}."
        )
    is_line_end = isinstance(options, Options) and options.formulation == "line_end"
    topology, base_kva, memory = (warm.topology, warm.base_kva, warm.memory) if warm else (None, None, None)
    if isinstance(network, Network):
        grid = to_per_unit(network, find_topology(network, topology), base_kva, leeway)
        if is_line_end and not line_end.fits(grid.problem):
            raise InputError(413, _TOO_LARGE_FOR_LINE_END)
        modelled = Modelled(network, grid, NetworkFindings, memory)
    elif is_line_end:
        raise InputError(422, "formulation=line_end is for balanced grids, and this one is not. Leave it out.")
    else:  # only a feeder needs these modules, with their SciPy
        from opfd.grid.unbalanced.per_unit import feeder_per_unit
        from opfd.report.unbalanced.findings import FeederFindings

        modelled = Modelled(network, feeder_per_unit(network, base_kva, leeway), FeederFindings, memory)
    if memory and base_kva != modelled.grid.base_kva:
        return modelled._replace(memory=memory._replace(solution=None))
    return modelled
