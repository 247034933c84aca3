"""The augmented Lagrangian (5.59) with a barrier on h, and primal-dual Newton steps on it.

With the signs changed to minimise,   L = cost + λᵀc + (ρ/2) Σ c² / size − μ Σ weight · ln h.

A step carries y, which tends to λ + ρc / size, and the duals z of h. With J and G the Jacobians of c and h:

    ⎡ ∇²(cost + yᵀc − zᵀh) + Gᵀ (z / h) G        Jᵀ     ⎤ ⎡ dx ⎤       ⎡ ∇cost + Jᵀy − Gᵀ (μ weight / h) ⎤
    ⎣                 J                       −size / ρ ⎦ ⎣ dy ⎦  = −  ⎣ c − (y − λ) size / ρ            ⎦
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from opfd.arrays import Floats, Indices
from opfd.solver.line_end.cost import Cost
from opfd.solver.line_end.equalities import Equalities
from opfd.solver.line_end.inequalities import Inequalities
from opfd.solver.line_end.variables import Matrix, Variables, matrix, rounding_in
from opfd.solver.problem import Problem, Solution

BOUNDARY_SHARE = 0.99  # no step goes further than this towards a zero h or z
VOLTAGE_STEP = 0.3  # no step changes a line end's voltage or angle by more
# The shift is the multiple of the identity that is added to a curvature that is not positive. It starts at the last one
# that was needed divided by SHIFT_DOWN, or at FIRST_SHIFT if that is more, and grows by the factor SHIFT_UP.
FIRST_SHIFT, LARGEST_SHIFT, SHIFT_DOWN, SHIFT_UP = 1e-4, 1e16, 4.0, 8.0
SUFFICIENT_DECREASE = 1e-4  # a step must lower L by this share of what its slope predicts (Armijo's rule)
HALVINGS = 25  # the most step lengths that the line search tries
CORRECTIONS = 3  # the second-order corrections that are tried at each length
COST_ROUNDING = 1e-14  # the relative rounding error of the cost
LANCZOS_STEPS = 30  # the most solves that the test for convexity takes
LANCZOS_ROUNDING = 1e-8  # a negative eigenvalue within this share of the largest counts as zero
DUAL_SPREAD = 1e10  # no z falls below μ weight / h by more than this factor


class Aim(NamedTuple):
    """The parameters that define one subproblem."""

    multipliers: Floats  # λ
    give: Floats  # size / ρ
    barrier: float  # μ


class Point(NamedTuple):
    """An iterate, and the problem's functions there."""

    x: Floats
    y: Floats
    z: Floats
    c: Floats
    h: Floats
    noise: Floats  # in c
    cost_gradient: Floats
    c_jacobian: Matrix
    h_jacobian: Matrix
    hessian: Matrix  # of cost + yᵀc − zᵀh


class Step(NamedTuple):
    """A Newton step, with the factors that it was solved from."""

    dx: Floats
    dy: Floats
    factors: Any  # of the Newton matrix


class Lagrangian:
    """The augmented Lagrangian of one problem, which computes each iterate from the one before."""

    def __init__(self, problem: Problem) -> None:
        self.variables = Variables(problem)
        self.equalities = Equalities(self.variables)
        self.inequalities = Inequalities(self.variables, self.equalities)
        self.cost = Cost(self.variables, self.variables.start(None))
        self._shift = 0.0  # the last shift that was needed

    def first_point(self, barrier: float, near: Solution | None) -> Point:
        """Return the first iterate: close to `near` if that keeps the inequalities, and otherwise the flat start."""
        x = self.variables.start(near)
        if not (self.inequalities.values(x) >= 0).all():
            x = self.variables.start(None)
        self.equalities.set_slacks(x)
        z = barrier * self.inequalities.weight / self.inequalities.values(x)
        return self._point(x, np.zeros(len(self.equalities.size)), z)

    def _point(self, x: Floats, y: Floats, z: Floats) -> Point:
        power, costs = self.variables.power, self.cost.at(x)
        c_jacobian, c_hessian = self.equalities.derivatives(x, y)
        h_jacobian, h_hessian = self.inequalities.derivatives(x, z)
        gradient = np.zeros(len(x))
        gradient[power] = costs.slope
        hessian = matrix(c_hessian.shape, (power, power, costs.curve)) + c_hessian - h_hessian
        c, h, noise = self.equalities.values(x), self.inequalities.values(x), rounding_in(c_jacobian, x)
        return Point(x, y, z, c, h, noise, gradient, c_jacobian, h_jacobian, hessian)

    def next_point(self, point: Point, aim: Aim) -> Point | None:
        """Take one Newton step with a backtracking line search. Returns None if no step lowers L."""
        target = np.maximum(aim.barrier * self.inequalities.weight, self.inequalities.least * point.z)
        gradient = point.cost_gradient - point.h_jacobian.T @ (target / point.h)
        step = self._newton_step(point, aim, gradient)
        if step is None:
            return None
        pull = aim.multipliers + point.c / aim.give
        slope = min(0.0, gradient @ step.dx + pull @ (point.c_jacobian @ step.dx))
        dh = point.h_jacobian @ step.dx
        ends = abs(step.dx[[self.variables.end_vm, self.variables.end_va]]).max(initial=VOLTAGE_STEP)
        length = min(_longest(point.h, dh), VOLTAGE_STEP / ends)
        for _ in range(HALVINGS):
            for x in self._trials(point, step, length):
                if self._rise(point, x, aim, target) <= SUFFICIENT_DECREASE * length * slope:
                    dz = (target - point.z * dh) / point.h - point.z
                    z = point.z + _longest(point.z, dz) * dz
                    z = np.maximum(z, target / (DUAL_SPREAD * self.inequalities.values(x)))
                    return self._point(x, point.y + length * step.dy, z)
            length /= 2
        return None

    def _newton_step(self, point: Point, aim: Aim, gradient: Floats) -> Step | None:
        """Solve the Newton system, or return None if no shift makes it usable.

        A multiple of the identity is added to the curvature until that is positive along the step and for the units.
        """
        basis, free = self.variables.basis, self.variables.basis.shape[1]
        barrier = point.h_jacobian.T @ sparse.diags_array(point.z / point.h) @ point.h_jacobian
        curvature, jacobian = basis.T @ (point.hessian + barrier) @ basis, point.c_jacobian @ basis
        missed = point.c - aim.give * (point.y - aim.multipliers)
        right = -np.concatenate((basis.T @ (gradient + point.c_jacobian.T @ point.y), missed))
        shift = 0.0
        while shift < LARGEST_SHIFT:
            shifted = curvature + shift * sparse.eye_array(free)
            system = sparse.block_array(
                [[shifted, jacobian.T], [jacobian, sparse.diags_array(-aim.give)]], format="csc"
            )
            if factors := _factorise(system):
                solved = factors.solve(right)
                solved += factors.solve(right - system @ solved)
                d = solved[:free]
                descends = d @ (shifted @ d) + (jacobian @ d) ** 2 @ (1 / aim.give) >= 0
                if descends and _is_convex(factors, self.variables.unit_directions):
                    self._shift = shift or self._shift
                    return Step(basis @ d, solved[free:], factors)
            shift = shift * SHIFT_UP or max(self._shift / SHIFT_DOWN, FIRST_SHIFT)
        return None

    def _trials(self, point: Point, step: Step, length: float) -> Iterator[Floats]:
        """Yield the point at this length of the step, and then its second-order corrections.

        Each correction moves the point back towards the c and h that the step predicted. Their curvature would
        otherwise allow only very short steps, at a large ρ or along a circle.
        """
        basis, free, dx = self.variables.basis, self.variables.basis.shape[1], length * step.dx
        x, c, h = point.x + dx, point.c + point.c_jacobian @ dx, point.h + point.h_jacobian @ dx
        yield x
        for _ in range(CORRECTIONS):
            inwards = point.h_jacobian.T @ (point.z / point.h * (h - self.inequalities.values(x)))
            x = (
                x
                + basis @ step.factors.solve(np.concatenate((basis.T @ inwards, c - self.equalities.values(x))))[:free]
            )
            yield x

    def _rise(self, point: Point, x: Floats, aim: Aim, target: Floats) -> float:
        """Return L(x) − L(point.x), minus what rounding could explain.

        It is summed from differences, so that no large term hides it.
        """
        h, c = self.inequalities.values(x), self.equalities.values(x)
        if not (h > (1 - BOUNDARY_SHARE) / 2 * point.h).all():
            return np.inf
        before, after = self.cost.at(point.x).value, self.cost.at(x).value
        pull = aim.multipliers + (point.c + c) / (2 * aim.give)
        rounding = COST_ROUNDING * abs(before[self.variables.unit_size > 0]).sum() + abs(pull) @ point.noise
        return float((after - before).sum() + pull @ (c - point.c) - target @ np.log(h / point.h) - rounding)


def _longest(positive: Floats, change: Floats) -> float:
    """Return the largest share of the change, at most 1, that keeps every value safely positive."""
    return BOUNDARY_SHARE / float((-change / positive).max(initial=BOUNDARY_SHARE))


def _factorise(system: Matrix) -> Any:
    """Return the LU factors of the system, or None if it is singular."""
    try:
        return splu(system)
    except RuntimeError:
        return None


def _is_convex(factors: Any, directions: Indices) -> bool:
    """Tell whether L curves upwards in all these directions when the other variables follow.

    Without this test the steps could end on a saddle. SciPy's sparse factors do not give their inertia. But this part
    of the matrix's inverse is the inverse of that curvature, and Lanczos's method finds its extreme eigenvalues in a
    few solves.
    """
    probes, images = np.zeros((2, min(len(directions), LANCZOS_STEPS), len(directions)))
    right, probe = np.zeros(factors.shape[0]), np.random.default_rng(0).normal(size=len(directions))
    for k in range(len(probes)):
        for _ in range(2):  # orthogonalise twice, because one pass leaves rounding errors that grow
            probe = probe - probes.T @ (probes @ probe)
        right[directions] = probes[k] = probe / (np.linalg.norm(probe) or 1.0)
        probe = images[k] = factors.solve(right)[directions]
    projected = probes @ images.T
    if not np.isfinite(projected).all():
        return False
    eigenvalues = np.linalg.eigvalsh(projected + projected.T)
    return bool(eigenvalues.min(initial=0.0) >= -LANCZOS_ROUNDING * eigenvalues.max(initial=1.0))
