"""The equalities c = g + A x + b = 0 (5.57). Every row is scaled to a power, so that one ρ suits them all.

    |Y| (|E_end| − V_node)                                    = 0    voltage consistency (5.45)
    |Y| (arg E_end − φ_node)                                  = 0    voltage consistency (5.46)
    load + conj(shunt) V² + Σ S_end − Σ (p + jq)              = 0    power balance (5.47)
    size · (|flow_end|² / limit² − 1) / 2 + slack             = 0    ampacity (5.54), or an MVA limit
    ±(φ_from − φ_to − limit) + slack                          = 0    angle limits

A branch's currents and powers depend on its own two end voltages alone (5.41–5.44).
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.solver.line_end.variables import Matrix, Numbering, Variables, matrix
from opfd.solver.problem import FROM, FROM_FROM, FROM_TO, TO, TO_FROM, TO_TO, P, Q

LEAST_COUPLING = 10.0  # the least |Y| in a row of voltage consistency
FIRST_SLACK = 0.05  # a slack starts at no less than this share of its row's size

# What a branch end's flow depends on: the magnitudes at this end and the other, then their angles.
_OWN, _OTHER, _ANGLE = np.eye(4)[0], np.eye(4)[1], np.array([0.0, 0.0, 1.0, -1.0])


class Flows(NamedTuple):
    """A complex quantity at both ends of every branch, with its derivatives by those four variables."""

    value: Complexes  # (m, 2)
    gradient: Complexes  # (m, 2, 4)
    hessian: Complexes  # (m, 2, 4, 4)


def _both_ways(one: Floats | Complexes, other: Floats | Complexes) -> Complexes:
    """Return the outer product of two vectors plus its transpose."""
    product = np.multiply(one[..., :, None], other[..., None, :], dtype=np.complex128)
    return product + product.swapaxes(-1, -2)


class Equalities:
    """The rows of c, with their values and derivatives."""

    def __init__(self, variables: Variables) -> None:
        self._at, self._problem = at, problem = variables, variables.problem
        rows = Numbering()
        self.consistency, self.balance = rows.take(2, *problem.ends.shape), rows.take(len(problem.band), 2)
        self._flow, self._angle = rows.take(len(at.flow_slack)), rows.take(len(at.angle_slack))
        self._shape = rows.count, at.count

        self._own = problem.admittance[:, (FROM_FROM, TO_TO)].conj()
        self._mutual = problem.admittance[:, (FROM_TO, TO_FROM)].conj()
        self._inputs = np.stack((at.end_vm, at.end_vm[:, ::-1], at.end_va, at.end_va[:, ::-1]), axis=-1)
        self.coupling: Floats = np.maximum(abs(self._mutual), LEAST_COUPLING)
        limit = problem.flow_limit[at.limited_flow]
        self.flow_size: Floats = np.minimum(limit, 1.0)
        self._flow_scale = self.flow_size / limit**2

        self.size = np.ones(rows.count)  # what counts as a large c
        self.size[self.consistency] = at.node_size[problem.ends]
        self.size[self.balance] = at.node_size[:, None]
        self.size[self._flow] = self.flow_size
        self._linear, self._constant = self._linear_part()

    def _linear_part(self) -> tuple[Matrix, Floats]:
        """Return the matrix A and the constant b."""
        at, problem = self._at, self._problem
        branch, side = at.limited_angle.nonzero()
        sign = 2.0 * side - 1
        linear = matrix(
            self._shape,
            (self.consistency, (at.end_vm, at.end_va), self.coupling),
            (self.consistency, (at.vm[problem.ends], at.va[problem.ends]), -self.coupling),
            (self.balance[problem.unit_node], at.power, -1.0),
            (self.balance[problem.link_node], at.power[problem.link_unit], -problem.link_factor[:, :2]),
            (self._flow, at.flow_slack, 1.0),
            (self._angle, at.va[problem.ends[branch, FROM]], sign),
            (self._angle, at.va[problem.ends[branch, TO]], -sign),
            (self._angle, at.angle_slack, 1.0),
        )
        constant = np.zeros(len(self.size))
        constant[self.balance] = np.column_stack((problem.load.real, problem.load.imag))
        constant[self._flow] = -self.flow_size / 2
        constant[self._angle] = -sign * problem.angle_limit[branch, side]
        return linear, constant

    def set_slacks(self, x: Floats) -> None:
        """Set the slacks in x, which must be zero, to the values that satisfy their rows, but away from zero."""
        rows = np.concatenate((self._flow, self._angle))
        slacks = np.concatenate((self._at.flow_slack, self._at.angle_slack))
        x[slacks] = np.maximum(-self.values(x)[rows], FIRST_SLACK * self.size[rows])

    def _currents(self, x: Floats) -> tuple[Complexes, Complexes]:
        """Return conj(I) at each branch end, and its slope with respect to the other end's |E|.

        The current is rotated by its own end's angle, so that the power S is |E| times it.
        """
        vm, va = x[self._at.end_vm], x[self._at.end_va]
        cross = self._mutual * np.exp(1j * (va - va[:, ::-1]))
        return self._own * vm + cross * vm[:, ::-1], cross

    def values(self, x: Floats) -> Floats:
        at, problem = self._at, self._problem
        current, _ = self._currents(x)
        power = x[at.end_vm] * current
        consumed = problem.shunt.conj() * x[at.vm] ** 2
        np.add.at(consumed, problem.ends, power)
        c: Floats = self._linear @ x + self._constant
        c[self.balance] += np.column_stack((consumed.real, consumed.imag))
        c[self._flow] += (
            self._flow_scale * abs((current if problem.limits_current else power)[at.limited_flow]) ** 2 / 2
        )
        return c

    def _flows(self, x: Floats) -> tuple[Flows, Flows]:
        """Return the current and the power at both ends of every branch, with their derivatives."""
        value, cross = self._currents(x)
        vm = x[self._at.end_vm]
        driven = cross * vm[:, ::-1]
        outer = np.multiply.outer
        gradient = outer(self._own, _OWN) + outer(cross, _OTHER) + outer(1j * driven, _ANGLE)
        hessian = outer(1j * cross, _both_ways(_OTHER, _ANGLE)) - outer(driven, outer(_ANGLE, _ANGLE))
        power_gradient = vm[..., None] * gradient + outer(value, _OWN)
        power_hessian = vm[..., None, None] * hessian + _both_ways(gradient, _OWN)
        return Flows(value, gradient, hessian), Flows(vm * value, power_gradient, power_hessian)

    def derivatives(self, x: Floats, multipliers: Floats) -> tuple[Matrix, Matrix]:
        """Return the Jacobian of c, and the Hessian of multipliers · c."""
        at, problem, inputs = self._at, self._problem, self._inputs
        current, power = self._flows(x)
        flow = Flows(*(part[at.limited_flow] for part in (current if problem.limits_current else power)))
        outward = self._flow_scale * flow.value.conj()
        by_shunt = 2 * problem.shunt.conj() * x[at.vm]
        jacobian = self._linear + matrix(
            self._shape,
            (self.balance[problem.ends, P, None], inputs, power.gradient.real),
            (self.balance[problem.ends, Q, None], inputs, power.gradient.imag),
            (self.balance.T, at.vm, (by_shunt.real, by_shunt.imag)),
            (self._flow[:, None], inputs[at.limited_flow], (outward[:, None] * flow.gradient).real),
        )

        price = multipliers[self.balance] @ (1, -1j)  # the real part of price · S is λ_P P + λ_Q Q
        curvature = (price[problem.ends, None, None] * power.hessian).real
        of_flow = outward[:, None, None] * flow.hessian
        of_flow += self._flow_scale[:, None, None] * _both_ways(flow.gradient.conj(), flow.gradient) / 2
        curvature[at.limited_flow] += multipliers[self._flow, None, None] * of_flow.real
        hessian = matrix(
            (at.count, at.count),
            (inputs[..., :, None], inputs[..., None, :], curvature),
            (at.vm, at.vm, 2 * (price * problem.shunt.conj()).real),
        )
        return jacobian, hessian
