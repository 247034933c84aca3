"""Checks that the numbers of an outcome are a power flow and keep every limit. It trusts nothing the solver says."""

from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from opfd.grid.case import Case
from opfd.grid.quantities import VOLTAGE, Name
from opfd.grid.sites import SIGNS
from opfd.grid.state import State, UnknownState
from opfd.report.behaviour import departures
from opfd.report.energy import Energy
from opfd.report.limits import OF_INJECTIONS, Limit, grid_excesses, grid_limit, injection_limits
from opfd.report.sites import beyond_maxima, unkept_guarantees
from opfd.solver.answer import Origin
from opfd.solver.problem import P, Q, Status
from opfd.studies.outcome import Envelopes, Outcome
from opfd.studies.relaxation import VOLTAGE_WEIGHT

# A limit of the grid counts as kept if it is exceeded by no more than this. The unit is pu for a voltage, and a share
# of the limit for a flow. For a battery's energy it is a share of the usable capacity, and for a source a share of its
# power or of the sources' smallest limit, whichever is more. The solver holds the limits to 10⁻⁶, so an optimum passes.
GRID_SLACK = 5e-6
# A device's capability counts as kept within this share of its rating. Setpoints always stay inside the capability, so
# this allows only for rounding.
DEVICE_SLACK = 1e-9
MOST_MISMATCHES = 10  # the most nodes that are listed as violating the power balance

_RESIDUAL_OF = {"v_min": "voltage", "v_max": "voltage", "ampacity": "ampacity", "apparent_power": "ampacity"}


class Violation(NamedTuple):
    """A limit that is broken, with the value that breaks it."""

    of: Limit
    value: float
    rank: float  # its excess, weighted so that different kinds can be compared


class Residual(NamedTuple):
    """The largest error of one kind, and the element that has it."""

    value: float | None
    name: Name | None = None


class Checked(NamedTuple):
    """An outcome, and what the check has found in it."""

    outcome: Outcome
    states: list[State]  # by period
    energy: Energy | None
    violations: list[Violation]  # the worst first
    residuals: dict[str, Residual]  # power_balance, ampacity, voltage and capability
    refuted: Sequence[Violation] = ()  # the violations of the optimum that this outcome replaces, if there was one
    corners: Sequence[State] = ()  # of the envelopes, in their own case

    @property
    def is_verified(self) -> bool:
        """Whether power flows show that the outcome has no other violations than those listed."""
        return self.outcome.envelopes is None or self.outcome.envelopes.is_verified

    def without_corners(self) -> "Checked":
        """Return a copy without the power flows at the corners of its envelopes, which take much memory."""
        envelopes = self.outcome.envelopes and self.outcome.envelopes._replace(corners=[])
        return self._replace(outcome=self.outcome._replace(envelopes=envelopes, retreat=None), corners=())

    @property
    def is_optimum(self) -> bool:
        is_optimised = not self.outcome.cases[0].grid.is_operated
        return is_optimised and self.outcome.answer.status is Status.OPTIMAL and not self.violations


def check_or_retreat(outcome: Outcome) -> Checked:
    """Check an outcome. If it claims to be optimal and fails, check the study's safe outcome in its place."""
    checked = _check(outcome)
    if checked.outcome.answer.status is Status.OPTIMAL and checked.violations and outcome.retreat:
        return _check(outcome.retreat())._replace(refuted=checked.violations)
    return checked


def unchecked(outcome: Outcome) -> Checked:
    """Return an outcome that has no power flow as it is, with every device at zero."""
    return Checked(outcome, [UnknownState(case.grid, case.quantities) for case in outcome.cases], None, [], {})


def has_no_voltage(case: Case, state: State) -> bool:
    """Tell whether every island is without a power flow."""
    return bool(len(state.failing) and np.isnan(state.values[case.quantities.kind == VOLTAGE]).all())


def _check(outcome: Outcome) -> Checked:
    """Compute the state of each period, and collect its violations and residuals.

    An element that breaks a limit on several phases, or at several corners, is listed once, with the worst value.
    """
    states = [case.state(solution) for case, solution in zip(outcome.cases, outcome.solutions, strict=True)]
    residuals, found, envelopes, corners = dict[str, Residual](), list[Violation](), outcome.envelopes, list[State]()
    for period, (case, state) in enumerate(zip(outcome.cases, states, strict=True)):
        worst, none = int(state.mismatch.argmax()), Residual(None if has_no_voltage(case, state) else 0.0)
        keep_largest(residuals, power_balance=Residual(state.mismatch.item(worst), state.node_name(worst)))
        keep_largest(residuals, ampacity=none, voltage=none, capability=Residual(0.0))
        has_setpoints = not (envelopes or case.grid.is_operated)
        for one in (*_violations(case, state, residuals, has_setpoints), *_of_sites(case, state, envelopes)):
            found.append(one._replace(of=one.of._replace(period=period)) if outcome.coupling else one)
    if envelopes:
        for flow, load_kva in envelopes.corners:
            is_shown = flow.variables is outcome.solutions[0].variables  # and so has been checked already
            corners.append(states[0] if is_shown else envelopes.case.state(flow, load_kva))
            found += () if is_shown else _violations(envelopes.case, corners[-1], residuals, False)
    grid, energy = outcome.cases[0].grid, None
    if outcome.coupling and grid.devices.storage:
        energy = Energy(grid, np.stack([state.p for state in states]))
        found += map(Violation._make, energy.beyond(GRID_SLACK))

    worst_of: dict[object, Violation] = {}
    for one in sorted(found, key=attrgetter("rank"), reverse=True):
        worst_of.setdefault(one.of.key, one)
    if (answer := outcome.answer).status is Status.INFEASIBLE and not found:  # the violation is within the slack
        status = Status.OPTIMAL if answer.origin is Origin.RELAXED else Status.STALLED
        outcome = outcome._replace(answer=answer._replace(status=status, origin=Origin.KEPT))
    elif found and answer.status is Status.OPTIMAL and all(_is_given(outcome, one.of) for one in found):
        outcome = outcome._replace(answer=answer._replace(status=Status.INFEASIBLE))
    return Checked(outcome, states, energy, list(worst_of.values()), residuals, corners=corners)


def _is_given(outcome: Outcome, limit: Limit) -> bool:
    """Tell whether the study had no means of keeping a limit, as in a present state or at a site without devices."""
    case = outcome.cases[limit.period or 0]
    if case.grid.sites and limit.name.table == "sites":
        return bool(outcome.envelopes) or case.grid.sites.ids.index(limit.name.id) not in case.limited_sites
    return case.grid.is_operated


def _of_sites(case: Case, state: State, envelopes: Envelopes | None) -> Iterator[Violation]:
    """Yield the sites' maxima that a state or the envelopes break, and the guarantees that the grid cannot keep."""
    if case.grid.sites is None:
        return
    of_sites = envelopes and envelopes.sites
    yield from map(
        Violation._make,
        beyond_maxima(case, of_sites.kw if of_sites else SIGNS * case.site_exports_kw(state.p), GRID_SLACK),
    )
    if of_sites:
        yield from map(Violation._make, unkept_guarantees(case.grid.sites, of_sites))


def _violations(case: Case, state: State, residuals: dict[str, Residual], has_setpoints: bool) -> Iterator[Violation]:
    """Yield every violation in one state, and update `residuals` in place with any larger excess."""
    for node in state.failing[:MOST_MISMATCHES].tolist():
        yield Violation(Limit(state.node_name(node), "power_balance", 0.0, "kVA"), state.mismatch.item(node), np.inf)

    values, excesses = grid_excesses(case, state)
    for row, side in np.argwhere(excesses > 0).tolist():
        limit, excess = grid_limit(case, row, side), excesses.item(row, side)
        if counted := _RESIDUAL_OF.get(limit.limit):
            keep_largest(residuals, **{counted: Residual(excess, limit.name)})
        if excess > GRID_SLACK:
            yield Violation(limit, values.item(row), excess * (VOLTAGE_WEIGHT if counted == "voltage" else 1))

    for table, slack in (("sources", GRID_SLACK), ("devices", DEVICE_SLACK)):
        for kind, row, value, bound, _, excess in injection_limits(case, state, table, reach=0.0):
            if table == "devices" and case.grid.is_operated and not _limits_a_balance(case, state, kind, row):
                continue
            name, (limit_name, unit) = Name(table, getattr(case.grid, table).ids[row]), OF_INJECTIONS[kind]
            if table == "devices":
                keep_largest(residuals, capability=Residual(excess, name))
            if excess > slack:
                yield Violation(Limit(name, limit_name, bound, unit), value, excess)
    for row, limit_name, distance in departures(case, state, has_setpoints) if not len(state.failing) else ():
        name, excess = Name("devices", case.grid.devices.ids[row]), distance / case.grid.devices.s_max.item(row)
        keep_largest(residuals, capability=Residual(excess, name))
        yield Violation(Limit(name, limit_name, 0.0, "kVA"), distance, excess)


def _limits_a_balance(case: Case, state: State, kind: int, row: int) -> bool:
    """Tell whether a device's limit is on a power that the power flow has decided, such as a slack generator's.

    An output that was given is a fact, and no violation even if it is outside the device's capability.
    """
    axis = {"kW": P, "kvar": Q}.get(OF_INJECTIONS[kind][1])
    return axis is not None and bool(case.balancing[row, axis]) and not len(state.failing)


def keep_largest(residuals: dict[str, Residual], **others: Residual) -> None:
    """Update `residuals` in place with each of the `others` that is larger than the residual of the same name."""
    for name, other in others.items():
        if name not in residuals or (other.value or 0.0) > (residuals[name].value or 0.0):
            residuals[name] = other
