"""The limited voltages and flows of a problem as linear forms of its variables, around one point."""

from typing import Any

import numpy as np

from opfd.arrays import Complexes, Indices
from opfd.solver import sparse_rows
from opfd.solver.network_models import phasors, tangents
from opfd.solver.problem import AnyProblem, Forms, Problem, Solution, UnbalancedProblem
from opfd.solver.unbalanced import forms


def linear_limits(problem: AnyProblem, point: Solution, flows: Indices) -> Forms:
    """Return a row for each of the `banded_voltages`, and then two for each of these `limited_phasors`.

    Those two are the phasor's real and imaginary part. Each entry holds the slopes with respect to a node's two
    variables as one complex number.
    """
    x = phasors(problem, point)
    by_variable = tangents(problem, point, x)
    if isinstance(problem, Problem):
        voltages, (owner, node, slopes) = (
            sparse_rows.single(np.arange(len(x))),
            _of_branches(problem, x, by_variable, flows),
        )
    else:
        across = forms.values(problem.ports, x)[sparse_rows.owners(problem.ports)]
        voltages = problem.ports._replace(by=problem.ports.by.conj() * np.exp(1j * np.angle(across)))
        owner, node, slopes = _of_currents(problem, x, flows)
    parts: Any = np.concatenate((slopes.real @ (1, 1j), slopes.imag @ (1, 1j)))
    rows = np.concatenate((2 * owner, 2 * owner + 1))
    return sparse_rows.stacked(voltages, sparse_rows.from_entries(2 * len(flows), rows, np.tile(node, 2), parts))


Entries = tuple[Indices, Indices, Complexes]  # the flow, the node, and the slopes with respect to its two variables


def _of_branches(problem: Problem, x: Complexes, by_variable: Complexes, flows: Indices) -> Entries:
    branch, end = np.divmod(flows, 2)
    nodes, admittance = problem.ends[branch], problem.admittance.reshape(-1, 2)[flows]
    slopes = admittance[..., None] * by_variable[nodes]
    if not problem.limits_current:  # the current is multiplied by the magnitude of the voltage at its end
        slopes *= abs(x[problem.ends[branch, end]])[:, None, None]
        slopes[np.arange(len(flows)), end, 0] += (admittance * x[nodes]).sum(axis=1)
    return np.arange(len(flows)).repeat(2), nodes.ravel(), slopes.reshape(-1, 2)


def _of_currents(problem: UnbalancedProblem, x: Complexes, flows: Indices) -> Entries:
    currents, divisors = problem.currents, problem.divisors
    by, before = currents.by.copy(), len(currents.by) - len(divisors)
    if len(divisors):
        owner = sparse_rows.owners(currents)[before:]
        below = forms.values(currents._replace(by=np.append(by[:before], divisors)), x)[owner]
        by[before:] = (by[before:] - forms.values(currents, x, divisors)[owner] * divisors) / below
    owner, entry = sparse_rows.spans(currents.start[flows], currents.start[flows + 1])
    return owner, currents.node[entry], np.multiply.outer(by[entry], (1, 1j))
