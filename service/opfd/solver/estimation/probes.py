"""The values and slopes of what a meter can measure, in either network model.

Every voltage and current is a linear form of the nodes' phasors. A *term* is factor · U · conj(I) for two such forms,
and a *probe* takes one real number from a few terms: the active power of three phases, for example, or the largest of
their currents.
"""

import math
from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats, Indices
from opfd.jit.compiled import formula, kernel
from opfd.solver.newton.phasors import magnitude, times
from opfd.solver.problem import Forms

# The kinds of probe: the largest magnitude of any term, and the real part, imaginary part and angle of their sum. The
# last kind has the sum's magnitude as its value, but the slopes of the part at right angles to the sum.
LARGEST, REAL, IMAGINARY, DEGREES, ACROSS = range(5)
ONE = -1  # in place of a form, the constant 1


class Probes(NamedTuple):
    """Probe i has the terms from start[i] up to start[i + 1]."""

    kind: Indices
    start: Indices
    first: Indices  # by term, the form U
    second: Indices  # the form I
    factor: Floats


@formula
def _value(forms: Forms, form: int, x: Complexes) -> complex:
    if form == ONE:
        return 1 + 0j
    value = 0j
    for e in range(forms.start[form], forms.start[form + 1]):
        value += forms.by[e] * x[forms.node[e]]
    return value


@formula
def _length(forms: Forms, form: int) -> int:
    return 0 if form == ONE else int(forms.start[form + 1] - forms.start[form])


@formula
def _add_slopes(slopes: Forms, at: int, forms: Forms, form: int, by: complex, tangents: Complexes) -> int:
    """Write the slopes of Re(by · form) from entry `at` on, and return the next free entry."""
    for k in range(_length(forms, form)):
        e = forms.start[form] + k
        node, own = forms.node[e], by * forms.by[e]
        slopes.node[at + k] = node
        slopes.by[at + k] = complex((own * tangents[node, 0]).real, (own * tangents[node, 1]).real)
    return at + _length(forms, form)


@kernel
def read_probes(probes: Probes, forms: Forms, x: Complexes, tangents: Complexes) -> tuple[Floats, Forms]:
    """Return each probe's value, and its slopes as a row of variables.

    `tangents` has the derivatives of each node's phasor x with respect to its two variables. Which entries the slopes
    have does not depend on x.
    """
    count, entries = len(probes.kind), 0
    for t in range(len(probes.first)):
        entries += _length(forms, probes.first[t]) + _length(forms, probes.second[t])
    values, at = np.empty(count), 0
    slopes = Forms(np.zeros(count + 1, np.int64), np.empty(entries, np.int64), np.empty(entries, np.complex128))
    for i in range(count):
        kind, total, chosen = probes.kind[i], 0j, probes.start[i]
        for t in range(probes.start[i], probes.start[i + 1]):
            term = _value(forms, probes.first[t], x) * _value(forms, probes.second[t], x).conjugate()
            term = times(term, probes.factor[t])
            if kind != LARGEST:
                total += term
            elif t == probes.start[i] or magnitude(term) > magnitude(total):
                total, chosen = term, t
        # The value changes by Re(turn · d total).
        size = magnitude(total)
        turn = times(total.conjugate(), 1 / size) if size > 0 else 1 + 0j
        if kind == LARGEST:
            values[i] = size
        elif kind == ACROSS:
            values[i], turn = size, -1j * turn
        elif kind == DEGREES:
            values[i], turn = (
                math.degrees(math.atan2(total.imag, total.real)),
                times(-1j * turn, math.degrees(1 / size)),
            )
        else:
            values[i], turn = (total.real, 1 + 0j) if kind == REAL else (total.imag, -1j)
        for t in range(probes.start[i], probes.start[i + 1]):
            first, second = probes.first[t], probes.second[t]
            by = times(turn, probes.factor[t] if kind != LARGEST or t == chosen else 0.0)
            at = _add_slopes(slopes, at, forms, first, by * _value(forms, second, x).conjugate(), tangents)
            at = _add_slopes(slopes, at, forms, second, (by * _value(forms, first, x)).conjugate(), tangents)
        slopes.start[i + 1] = at
    return values, slopes
