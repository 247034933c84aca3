"""A case at one power flow, as the estimator sees it: its equations, and a probe for each of its quantities."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.case import Case
from opfd.grid.profiles import Profiles
from opfd.grid.quantities import ANGLE, APPARENT_POWER, NONE, VOLTAGE
from opfd.schemas.problem import InputError
from opfd.solver.answer import Memory
from opfd.solver.driver import recall
from opfd.solver.estimation.equations import Equations, Linearised, Sums
from opfd.solver.estimation.fit import Fit
from opfd.solver.estimation.probes import ACROSS, DEGREES, IMAGINARY, LARGEST, ONE, REAL, Probes
from opfd.solver.limits import count_limits, split_limits
from opfd.solver.network_models import as_operated, limited_flows, padded, source_nodes
from opfd.solver.problem import FROM, FROM_TO, HIGH, AnyProblem, Forms, Problem, Solution, count_nodes
from opfd.solver.sparse_rows import single, stacked
from opfd.studies.estimation.inputs import effects_of
from opfd.studies.outcome import TOO_MESHED

# The slopes of a flow are its branch's admittance, and their squares enter the system. So that they do not swamp it,
# a branch is given at least the impedance that drops this many pu at its flow, or the second if it has a meter.
LEAST_DROP, LEAST_METERED_DROP = 1e-6, 1e-5
SMALL_FLOW = 0.1  # for that purpose, this share of its limit is added to its flow, but no more than the base power

_NO_ROWS = np.zeros(0, np.int64)


class Instant:
    """The equations of a case around one power flow, and the forms that its probes refer to."""

    def __init__(
        self,
        case: Case,
        point: Solution,
        profiles: Profiles,
        uncertain: Flags,
        memory: Memory | None,
        metered: Indices = _NO_ROWS,
        inputs: Floats | None = None,
    ) -> None:
        """Prepare for changes of the `uncertain` inputs, and for meters on these quantities. Raises InputError.

        `inputs` has the value of each input at the point. Only the sites' powers depend on it.
        """
        operated = as_operated(case.problem, case.problem, point)
        problem = _well_conditioned(case, operated, point, metered)
        if (pattern := recall(problem, memory)[0]) is None:
            raise InputError(413, TOO_MESHED)
        self.case, self.is_padded, self.phasors = case, problem is not operated, case.phasors(problem)
        held, first = (is_held := source_nodes(problem)).nonzero()[0], len(case.grid.devices.ids)
        sums = Sums(
            len(case.grid.sites.ids) if case.grid.sites else 0, np.zeros(len(uncertain)) if inputs is None else inputs
        )
        forms = stacked(self.phasors.forms, single(count_nodes(problem) + np.arange(len(held) + sums.size)))
        self.equations = Equations(problem, pattern, point, effects_of(case, point, profiles, uncertain), forms, sums)
        # A site draws the base power times the conjugate of its form.
        self.site_power = len(forms.start) - 1 - sums.size + np.arange(sums.size)

        # A source's power is `source_factor` · Phasors.source_voltage · conj(`source_power`).
        of_sources = slice(first, first + len(case.grid.sources.ids))
        node, voltage = problem.unit_node[of_sources], self.phasors.source_voltage
        is_free = case.units.live[of_sources] & is_held[node]
        self.source_power = np.where(is_free, len(self.phasors.forms.start) - 1 + held.searchsorted(node), NONE)
        level = np.where(voltage == ONE, 1.0, self.equations.point.variables[node, 0])
        self.source_factor: Floats = np.where(is_free, case.base_kva / level / np.bincount(node, is_free)[node], 0.0)

    def serves(self, case: Case, point: Solution) -> bool:
        """Tell whether these equations also hold at a solution of the same period, which may have other taps."""
        is_alike = case.is_passive and len(case.problem.unit_node) == len(self.case.problem.unit_node)
        is_alike &= (case.grid.sites is None) == (self.case.grid.sites is None)
        is_alike &= not case.grid.switching
        if not (
            case is self.case or (is_alike and np.array_equal(case.problem.admittance, self.case.problem.admittance))
        ):
            return False
        return bool(np.isfinite(point.variables).all() and not self.equations.unsolved.any())

    def values(self, fit: Fit) -> Floats:
        """Return the values of the quantities in a fit of these equations."""
        return fit.at.read(self._probes, self.equations.forms)[0][: len(self.case.quantities.kind)]

    def deviations(self, at: Linearised, variances_of: Callable[[Forms], Floats]) -> Floats:
        """Return the deviations of the quantities, of the P and the Q of each source, and of each site's P.

        `variances_of` takes slopes, of which the first are those of the quantities. A flow's magnitude also grows with
        an error at right angles to it. That matters where the flow is small, or where only its P is metered.
        """
        values, slopes = at.read(self._probes, self.equations.forms)
        variances, count = variances_of(slopes), len(values) - len(self._flows)
        across, variances = 3 * variances[count:], variances[:count]
        variances[self._flows] += np.divide(
            across**2 / 3, 4 * values[count:] ** 2 + across, out=0 * across, where=across > 0
        )
        return np.sqrt(variances)

    @cached_property
    def _flows(self) -> Indices:
        """The quantities that are the magnitude of a phasor that may be near zero."""
        kind = self.case.quantities.kind
        return np.flatnonzero((kind != VOLTAGE) & (kind != ANGLE))

    @cached_property
    def _probes(self) -> Probes:
        """A probe for each quantity, for the P and the Q of each source, for each site's P, and across each flow."""
        kind, phasors, flows = self.case.quantities.kind, self.phasors, self._flows
        is_power, is_angle = kind == APPARENT_POWER, kind == ANGLE
        second, factor = np.where(is_power | is_angle, phasors.terminal, ONE), np.where(is_power, phasors.to_unit, 1.0)
        of_sources, sites = np.tile((REAL, IMAGINARY), len(self.source_power)), 0 * self.site_power
        kinds = np.concatenate((np.where(is_angle, DEGREES, LARGEST), of_sources, sites + REAL, 0 * flows + ACROSS))
        return Probes(
            kinds,
            np.arange(len(kinds) + 1),
            np.concatenate((np.arange(len(kind)), phasors.source_voltage.repeat(2), sites + ONE, flows)),
            np.concatenate((second, self.source_power.repeat(2), self.site_power, second[flows])),
            np.concatenate((factor, self.source_factor.repeat(2), sites + self.case.base_kva, factor[flows])),
        )


def _well_conditioned(case: Case, problem: AnyProblem, point: Solution, metered: Indices) -> AnyProblem:
    """Return the problem with enough impedance in each branch for the slopes of its flow to be squared."""
    if not isinstance(problem, Problem):
        return problem  # the current through a small impedance is itself a variable
    drop = np.full(count_limits(problem) + 1, LEAST_DROP)
    drop[case.quantities.entries[metered, HIGH]] = LEAST_METERED_DROP
    least = np.maximum(*split_limits(problem, drop).flow.T)
    small = np.minimum(SMALL_FLOW * problem.flow_limit[:, FROM], 1.0)
    if (abs(problem.admittance[:, FROM_TO]) * least <= small).all():
        return problem
    return padded(problem, (np.nan_to_num(limited_flows(problem, point)[:, FROM]) + small) / least)
