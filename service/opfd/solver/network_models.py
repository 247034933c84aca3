"""The operations on a problem that differ between the balanced and the unbalanced network model."""

from typing import Any, cast

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.jit.pinning import Pinned, pinned
from opfd.solver.balanced import assembly as _balanced_assembly  # noqa: F401  (these implement newton.network)
from opfd.solver.balanced import presolve as balanced
from opfd.solver.balanced import sizes as _balanced_sizes  # noqa: F401
from opfd.solver.newton.model import Model
from opfd.solver.newton.ordering import Pattern
from opfd.solver.problem import (
    ANGLE,
    FROM,
    FROM_FROM,
    FROM_TO,
    HIGH,
    LOW,
    MAGNITUDE,
    TO,
    TO_FROM,
    TO_TO,
    AnyProblem,
    Forms,
    Problem,
    Solution,
    count_nodes,
)
from opfd.solver.sparse_rows import single, spans, starts
from opfd.solver.unbalanced import assembly as _unbalanced_assembly  # noqa: F401
from opfd.solver.unbalanced import forms
from opfd.solver.unbalanced import presolve as unbalanced
from opfd.solver.unbalanced import sizes as _unbalanced_sizes  # noqa: F401

# The largest ratio of a branch's admittance to its flow limit that the Newton system can take. A branch above it is
# solved with the impedance that drops 10⁻⁶ pu at its limit.
STEEPEST = 1e6


def build_model(problem: AnyProblem, pattern: Pattern, goal: int) -> Model:
    """Build the compiled model as it is at the start of a cold run, before its slacks are set."""
    build: Any = balanced.build_model if isinstance(problem, Problem) else unbalanced.build_model
    given = pinned(problem), pinned(pattern)
    model, control, estimate = build(*given, goal)
    return cast(Model, Pinned(model, given, problem=problem, pattern=pattern, control=control, estimate=estimate))


def phasors(problem: AnyProblem, point: Solution) -> Complexes:
    """Return each node's voltage in a balanced grid, and each node's variable x in an unbalanced one."""
    first, second = point.variables.T
    values: Complexes = first * np.exp(1j * second) if isinstance(problem, Problem) else first + 1j * second
    return values


def tangents(problem: AnyProblem, point: Solution, x: Complexes) -> Complexes:
    """Return the derivatives of the `phasors` x with respect to each node's two variables."""
    if isinstance(problem, Problem):
        return np.column_stack((x / point.variables[:, MAGNITUDE], 1j * x))
    return np.tile((1, 1j), (len(x), 1))


def banded_voltages(problem: AnyProblem, point: Solution) -> Floats:
    """Return the voltages that `band` bounds."""
    if isinstance(problem, Problem):
        return point.variables[:, MAGNITUDE]
    return np.abs(forms.values(problem.ports, phasors(problem, point)))


def limited_phasors(problem: AnyProblem, point: Solution) -> Complexes:
    """Return the flows whose magnitude `flow_limit` bounds."""
    if not isinstance(problem, Problem):
        return forms.values(problem.currents, phasors(problem, point), problem.divisors)[:, None]
    at_ends = phasors(problem, point)[problem.ends]
    current: Complexes = np.einsum("kij,kj->ki", problem.admittance.reshape(-1, 2, 2), at_ends)
    return current if problem.limits_current else current * np.abs(at_ends)


def limited_flows(problem: AnyProblem, point: Solution) -> Floats:
    """Return the magnitudes that `flow_limit` bounds."""
    return np.abs(limited_phasors(problem, point))


def angle_differences(problem: AnyProblem, point: Solution) -> Floats:
    """Return the angles that `angle_limit` bounds. An unbalanced grid has none."""
    angles: Floats = point.variables[problem.ends[: len(problem.angle_limit)], ANGLE]
    return angles[:, FROM] - angles[:, TO]


def load_powers(problem: AnyProblem) -> Complexes:
    """Return the problem's loads. A balanced grid has one for each node, and an unbalanced one has its `loads`."""
    return problem.load if isinstance(problem, Problem) else problem.loads.power


def load_nodes(problem: AnyProblem) -> Indices:
    """Return a node in the island of each of the problem's loads."""
    if isinstance(problem, Problem):
        return np.arange(len(problem.load))
    return problem.ports.node[problem.ports.start[problem.loads.port]]


def with_load_powers(problem: AnyProblem, power: Complexes) -> AnyProblem:
    """Return the problem with other `load_powers`."""
    if isinstance(problem, Problem):
        return problem._replace(load=power)
    return problem._replace(loads=problem.loads._replace(power=power))


def set_load_powers(problem: AnyProblem, model: Model, power: Complexes) -> None:
    """Give a model of the problem other `load_powers`, in place."""
    if isinstance(problem, Problem):
        model.nodes["load"] = power[model.pattern.order]
    else:
        model.network.loads["power"] = power


def load_entries(problem: AnyProblem) -> Forms:
    """Return what each of the `load_powers` adds to the nodes' balances, apart from its `load_factors`."""
    if isinstance(problem, Problem):
        return single(np.arange(len(problem.load)))
    (start, node, by), port = problem.ports, problem.loads.port
    entry = spans(start[port], start[port + 1])[1]
    return Forms(starts(start[port + 1] - start[port]), node[entry], by[entry] * problem.weight[node[entry]])


def load_factors(problem: AnyProblem, point: Solution) -> tuple[Complexes, Complexes] | None:
    """Return 1 / u for the voltage u across each load, and the shares of its P and Q that it draws there.

    A balanced grid has neither, because its balances are of powers and its loads are constant.
    """
    if isinstance(problem, Problem):
        return None
    across = forms.values(problem.ports, phasors(problem, point))[problem.loads.port]
    m, (p_exponent, q_exponent, edge, low, least, most) = abs(across) * problem.loads.scale, problem.loads.model.T
    shares = m**p_exponent + 1j * m**q_exponent
    if (is_outside := (m > most) | (m <= np.maximum(low, least))).any():
        sagging = m * (low + (least ** (edge - 1) - low) * (m - low) / (least - low))
        shares[is_outside] = (1 + 1j) * np.select((m > most, m <= low), (most ** (edge - 2) * m * m, m * m), sagging)[
            is_outside
        ]
    return 1 / across, shares


def source_nodes(problem: AnyProblem) -> Flags:
    """Mark the nodes at which a source holds the voltage and takes up the mismatch."""
    is_fed = np.zeros(count_nodes(problem), np.bool_)
    is_fed[problem.unit_node[problem.is_source]] = True
    is_fed &= ~np.isnan(problem.reference_angle) if isinstance(problem, Problem) else problem.is_held
    return is_fed


def held_by_devices(problem: AnyProblem) -> Flags:
    """Tell for each band whether it is a voltage that devices must hold. Only a balanced grid has any."""
    if not isinstance(problem, Problem):
        return np.zeros(len(problem.band), np.bool_)
    held: Flags = (problem.band[:, LOW] == problem.band[:, HIGH]) & np.isnan(problem.reference_angle)
    return held


def balancing_units(problem: AnyProblem) -> Flags:
    """Tell which units stand in for a source or hold a voltage. They cannot stay fixed while others move."""
    if not isinstance(problem, Problem):
        return np.zeros_like(problem.is_source)
    holds: Flags = ~np.isnan(problem.reference_angle) | held_by_devices(problem)
    holds[problem.unit_node[problem.is_source]] = False
    return holds[problem.unit_node]


def as_operated(problem: AnyProblem, solved: AnyProblem, point: Solution) -> AnyProblem:
    """Return the problem whose power flow the real grid takes at a point that was found for `solved`.

    A machine that regulates its voltage holds the one at the point. A load stays on the piece of its model that it
    followed, because a second power flow solution on the far side of a jump is not a voltage collapse.
    """
    if not isinstance(problem, Problem):
        return solved
    band, regulated = problem.band.copy(), problem.unit_node[problem.regulates]
    band[regulated] = point.variables[regulated, MAGNITUDE, None]
    return problem._replace(band=band)


def padded(problem: AnyProblem, most: Floats | None = None) -> AnyProblem:
    """Raise the impedance of each branch that has too little of it for its flow limit to be solved.

    Returns the same object if there is no such branch, or no source to take up the difference in losses. In an
    unbalanced grid the current through such a branch is a variable, so it needs no padding. `most` replaces the largest
    admittance that each branch may have.
    """
    if not isinstance(problem, Problem):
        return problem
    excess = abs(problem.admittance[:, FROM_TO]) / (STEEPEST * problem.flow_limit[:, FROM] if most is None else most)
    steep = (excess > 1).nonzero()[0]
    if not len(steep) or not problem.is_source.any():
        return problem
    y, ratio, removed = problem.admittance.copy(), problem.ratio[steep], 1 - 1 / excess[steep]
    y[steep, FROM_FROM] += removed * y[steep, FROM_TO] / ratio
    y[steep, TO_TO] += removed * y[steep, TO_FROM] * ratio
    y[steep, FROM_TO] *= 1 - removed
    y[steep, TO_FROM] *= 1 - removed
    return problem._replace(admittance=y)
