"""Finds the most likely inputs by Gauss-Newton steps, which also solve the power flow.

    minimise    Σ_inputs u² + Σ_shared g² + Σ_meters weight · (value − probe(x) − bias · g)²
    subject to  F(x, inputs) = 0,    input = mean + std · u + loading · g[group]

A meter that measures an input directly, as a smart meter does, only updates that input's prior. It adds nothing to the
sparse system.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.solver.estimation.equations import Equations, Linearised
from opfd.solver.estimation.kernels import EQUATIONS, VARIABLES, add_rows
from opfd.solver.estimation.probes import Probes
from opfd.solver.estimation.system import System, products
from opfd.solver.newton.ordering import Pattern
from opfd.solver.problem import Forms

MOST_STEPS = 25
SETTLED = 2e-3  # the steps end once no error changes by more than this share of its prior deviation
SETTLED_PU = 1e-5  # and no voltage by more than this
LONGEST_STEP_PU = 0.15  # a step is shortened until no voltage changes by more than this
# The steps can swing for ever around a current near zero, whose magnitude has a kink. A step that turns back on the
# last one, without being shorter than this share of it, halves all later steps.
LEAST_PROGRESS = 0.5
NOT_AN_INPUT = -1


class Priors(NamedTuple):
    """How far each input may be from its mean, which is its value in the equations' own power flow."""

    std: Floats  # of its own error
    loading: Floats  # the error that one deviation of its group causes
    group: Indices  # any valid group where `loading` is 0
    groups: int

    def by_group(self, values: Floats, count: int) -> Floats:
        """Spread a value for each input over an array with the shape (count, inputs), each in its group's row."""
        spread: Floats = (np.arange(count)[:, None] == self.group) * values
        return spread


class Meters(NamedTuple):
    """The measured values. The shared errors are the groups, followed by the errors of the model that `bias` lists."""

    probes: Probes  # a meter of an input has a probe without terms
    input: Indices  # the input that each measures directly, or NOT_AN_INPUT
    mean: Floats  # that input's mean
    value: Floats
    weight: Floats  # 1 / std², or 0 for a meter that is left out
    bias: Floats  # (model errors, meters) what one deviation of each adds to a reading


class Posterior(NamedTuple):
    """The priors after the meters of single inputs: input = mean + shift + √variance · u + loading · g[group]."""

    shift: Floats
    variance: Floats
    loading: Floats
    information: Floats  # by shared error, what its prior and those meters add to the diagonal of D
    pull: Floats  # by shared error, what those meters add to the right-hand side


class Point(NamedTuple):
    """The variables and the change of the inputs that a step starts from, and the equations there."""

    variables: Floats
    change: Floats
    at: Linearised

    @classmethod
    def of(cls, equations: Equations, variables: Floats, change: Floats) -> "Point":
        return cls(variables, change, equations.linearised(variables, change))


class Fit(NamedTuple):
    """The result of one Gauss-Newton step, with the system that gave it."""

    priors: Priors
    meters: Meters
    at: Linearised
    slopes: Forms  # of the meters
    posterior: Posterior
    system: System
    variables: Floats
    change: Floats  # of each input from its mean
    shared: Floats  # g
    residual: Floats  # by meter, its value minus the estimate of it
    is_settled: bool = True

    def variances(self, slopes: Forms, bias: Floats) -> Floats:
        """Return the variances of probes with these slopes, and with this bias from each error of the model."""
        return self.system.inverse_forms(slopes, VARIABLES, _after_groups(self.priors, bias)).clip(min=0)

    def of_groups(self, loading: Floats) -> Floats:
        """Return what the groups' errors add to inputs that have this loading."""
        return loading * self.shared[self.priors.group] if self.priors.groups else 0 * loading

    def own_errors(self) -> Floats:
        """Return each input's change without the part that its group causes."""
        return self.change - self.of_groups(self.priors.loading)

    def residual_of_model(self) -> Floats:
        """Return the residuals without the part that the errors of the model explain."""
        residual: Floats = self.residual + self.shared[self.priors.groups :] @ self.meters.bias
        return residual

    def input_variances(self, own_error: bool = False) -> Floats:
        """Return the variance of each input, or of its own error alone, without that of its group."""
        variance, loading = self.posterior.variance, self.posterior.loading - own_error * self.priors.loading
        by_input = self.at.by_input
        rows = by_input._replace(by=by_input.by * -variance.repeat(by_input.start[1:] - by_input.start[:-1]))
        through = self.system.inverse_forms(rows, EQUATIONS, self.priors.by_group(loading, len(self.shared)))
        return (variance + through).clip(min=0)

    def meter_variances(self) -> Floats:
        """Return the variance of the estimate of what each meter measures."""
        variances, direct = self.variances(self.slopes, self.meters.bias), self.meters.input != NOT_AN_INPUT
        if direct.any():
            variances[direct] = (self.input_variances() * self.at.drawn**2)[self.meters.input[direct]]
        return variances

    def evidence_for(self, bias: Floats) -> Floats:
        """Test whether the meters of the grid share a bias of one of these shapes. Each score is normal if none does.

        For a bias of one meter alone, the score is that meter's normalised residual.
        """
        weighted = bias * self.meters.weight
        scores: Floats = weighted @ self.residual / np.sqrt((weighted * self.residuals_from(bias)).sum(axis=1))
        return np.nan_to_num(scores, posinf=0.0, neginf=0.0)

    def share_of_priors(self, meter: int) -> float:
        """Return the share of the variance of a meter's normalised residual that is due to the inputs' errors.

        The rest is due to the noise of the grid's meters. Where they check each other, the share is small.
        """
        weight, residuals = self.meters.weight, self.residuals_from(np.eye(1, len(self.residual), meter))[0]
        return float(1 - (weight * residuals**2).sum() / (weight[meter] * residuals[meter]))

    def residuals_from(self, bias: Floats) -> Floats:
        """Return what each row of errors at the grid's meters would add to their residuals."""
        weighted, vectors = bias * self.meters.weight, self.system.vectors(len(bias))
        add_rows(self.slopes, VARIABLES, weighted, vectors)
        own = _after_groups(self.priors, self.meters.bias)
        shared = self.system.solve(vectors, weighted @ own.T)
        residuals: Floats = bias - products(self.slopes, VARIABLES, vectors) - shared @ own
        return residuals

    def responses_to(self, change: Floats) -> Floats:
        """Return what this change of the inputs adds to each meter of the grid, in a fit that uses no meter."""
        vectors = self.system.vectors(1)
        add_rows(self.at.by_input, EQUATIONS, -change[None], vectors)
        self.system.solve(vectors, np.zeros((1, len(self.shared))))
        added: Floats = products(self.slopes, VARIABLES, vectors)[0]
        return added

    def add_meters_to(self, system: System) -> Floats:
        """Add the meters to a system whose first nodes and shared errors are this fit's, and return its corner D."""
        return _add_meters(system, self.priors, self.meters, self.slopes, self.posterior)


def fit(equations: Equations, pattern: Pattern, priors: Priors, meters: Meters, start: Point) -> Fit:
    """Return the most likely inputs.

    If the steps do not settle, as after a gross error, the result is the first step.
    """
    first = last = _step(equations, pattern, priors, meters, start)
    (variables, change, _), size = start, np.hypot(priors.std, priors.loading)
    share, before = 1.0, np.zeros(len(size))
    per_size = np.divide(1.0, size, out=np.zeros(len(size)), where=size > 0)
    for _ in range(MOST_STEPS):
        move, swing = (last.change - change) * per_size, equations.voltage_change(variables, last.variables)
        if not np.isfinite(swing):
            break
        if (move * before).sum() < 0 and (move**2).sum() > LEAST_PROGRESS**2 * (before**2).sum():
            share /= 2
        length, before = min(share, LONGEST_STEP_PU / max(swing, SETTLED_PU)), move
        if share * abs(move).max(initial=0.0) < SETTLED and share * swing < SETTLED_PU:
            return last
        variables, change = variables + length * (last.variables - variables), change + length * (last.change - change)
        last = _step(equations, pattern, priors, meters, Point.of(equations, variables, change))
    return first._replace(is_settled=False)


def _step(equations: Equations, pattern: Pattern, priors: Priors, meters: Meters, point: Point) -> Fit:
    """Solve the least-squares problem that is linearised at a point."""
    (variables, change, at), is_direct = point, meters.input != NOT_AN_INPUT
    values, slopes = at.read(meters.probes, equations.forms)
    posterior, innovation = _after_direct_meters(priors, meters, at.drawn), meters.value - values
    bias = _after_groups(priors, meters.bias)

    system = System(pattern, len(bias))
    equations.add_jacobian(pattern, system.cells, at)
    system.add_squares(at.by_input, EQUATIONS, -posterior.variance)
    add_rows(at.by_input, EQUATIONS, priors.by_group(posterior.loading, len(bias)), system.border)
    system.factorise(_add_meters(system, priors, meters, slopes, posterior))

    step, weighted = system.vectors(1), np.where(meters.weight > 0, meters.weight * innovation, 0.0)
    step[0, :, EQUATIONS:] = -at.mismatch
    add_rows(slopes, VARIABLES, weighted[None], step)
    add_rows(at.by_input, EQUATIONS, (change - posterior.shift)[None], step)
    shared = system.solve(step, (bias @ weighted + posterior.pull)[None])[0]

    change = posterior.shift - posterior.variance * products(at.by_input, EQUATIONS, step)[0]
    if priors.groups:
        change += posterior.loading * shared[priors.group]
    residual = innovation - products(slopes, VARIABLES, step)[0] - shared @ bias
    measured = meters.input[is_direct]
    residual[is_direct] -= (meters.mean[is_direct] + change[measured]) * at.drawn[measured]
    variables = variables + step[0, : len(variables), :EQUATIONS]
    return Fit(priors, meters, at, slopes, posterior, system, variables, change, shared, residual)


def _after_direct_meters(priors: Priors, meters: Meters, drawn: Floats) -> Posterior:
    """Condition each input's own error on its meter, and collect what those meters say about the groups."""
    count, variance = priors.groups + len(meters.bias), priors.std**2
    used = ((meters.input != NOT_AN_INPUT) & (meters.weight > 0)).nonzero()[0]
    shift, loading, information, pull = np.zeros(len(variance)), priors.loading.copy(), np.ones(count), np.zeros(count)
    if len(used):
        at = meters.input[used]
        noise, difference = (
            1 / (meters.weight[used] * drawn[at] ** 2),
            meters.value[used] / drawn[at] - meters.mean[used],
        )
        per_total = 1 / (variance[at] + noise)
        if priors.groups:
            information += np.bincount(priors.group[at], loading[at] ** 2 * per_total, count)
            pull += np.bincount(priors.group[at], loading[at] * difference * per_total, count)
        shift[at] = variance[at] * per_total * difference
        variance[at] *= noise * per_total
        loading[at] *= noise * per_total
    return Posterior(shift, variance, loading, information, pull)


def _add_meters(system: System, priors: Priors, meters: Meters, slopes: Forms, posterior: Posterior) -> Floats:
    """Add HᵀWH and the meters' part of the border, and return the corner D."""
    system.add_squares(slopes, VARIABLES, meters.weight)
    corner, weighted = np.diag(posterior.information), meters.bias * meters.weight
    if len(weighted):
        add_rows(slopes, VARIABLES, weighted, system.border[priors.groups : len(corner)])
        corner[priors.groups :, priors.groups :] += weighted @ meters.bias.T
    return corner


def _after_groups(priors: Priors, bias: Floats) -> Floats:
    """Extend a bias from the errors of the model to all shared errors, with zeros for the groups."""
    return np.concatenate((np.zeros((priors.groups, bias.shape[1])), bias))
