"""Where the kind of problem picks its network model."""

from typing import Any, cast

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.pinning import Pinned, pinned
from opfd.solver.balanced import assembly as _balanced_assembly  # noqa: F401  (these implement newton.network)
from opfd.solver.balanced import presolve as balanced
from opfd.solver.balanced import sizes as _balanced_sizes  # noqa: F401
from opfd.solver.newton.model import Model
from opfd.solver.newton.ordering import Pattern
from opfd.solver.problem import AnyProblem, Problem, Solution, UnbalancedProblem
from opfd.solver.unbalanced import assembly as _unbalanced_assembly  # noqa: F401
from opfd.solver.unbalanced import forms
from opfd.solver.unbalanced import presolve as unbalanced
from opfd.solver.unbalanced import sizes as _unbalanced_sizes  # noqa: F401


def build_model(problem: AnyProblem, pattern: Pattern, goal: int) -> Model:
    """At the start of a cold run, before its slacks are set."""
    build: Any = balanced.build_model if isinstance(problem, Problem) else unbalanced.build_model
    given = pinned(problem), pinned(pattern)
    model, control, estimate = build(*given, goal)
    return cast(Model, Pinned(model, given, problem=problem, pattern=pattern, control=control, estimate=estimate))


def variables(point: Solution) -> Complexes:
    """Of an unbalanced problem."""
    return point.vm + 1j * point.va


def banded_voltages(problem: AnyProblem, point: Solution) -> Floats:
    """What `band` bounds, at this point."""
    return point.vm if isinstance(problem, Problem) else np.abs(forms.values(problem.ports, variables(point)))


def limited_phasors(problem: AnyProblem, point: Solution) -> Complexes:
    """What `flow_limit` bounds the size of, at this point."""
    if isinstance(problem, UnbalancedProblem):
        return forms.values(problem.currents, variables(point), problem.divisors)[:, None]
    at_ends = (point.vm * np.exp(1j * point.va))[problem.ends]
    current: Complexes = np.einsum("kij,kj->ki", problem.admittance.reshape(-1, 2, 2), at_ends)
    return current if problem.limits_current else current * np.abs(at_ends)


def limited_flows(problem: AnyProblem, point: Solution) -> Floats:
    return np.abs(limited_phasors(problem, point))
