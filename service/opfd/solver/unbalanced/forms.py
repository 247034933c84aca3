"""Evaluates linear forms with NumPy, for the code outside the kernels."""

import numpy as np

from opfd.arrays import Complexes
from opfd.solver.problem import Forms


def values(forms: Forms, x: Complexes, divisors: Complexes | None = None) -> Complexes:
    """Return the value of each form at x. Every form must have at least one entry.

    With `divisors`, the last forms are ratios, as in `UnbalancedProblem`.
    """
    first = forms.start[:-1]
    found: Complexes = np.add.reduceat(forms.by * x[forms.node], first)
    if divisors is not None and len(divisors):
        before = len(forms.node) - len(divisors)
        found[first >= before] /= np.add.reduceat(divisors * x[forms.node[before:]], first[first >= before] - before)
    return found
