"""The values of linear forms, outside the kernels."""

import numpy as np

from opfd.arrays import Complexes
from opfd.solver.problem import Forms


def values(forms: Forms, x: Complexes, divisors: Complexes | None = None) -> Complexes:
    """Every form has an entry."""
    first = forms.start[:-1]
    found: Complexes = np.add.reduceat(forms.by * x[forms.node], first)
    if divisors is not None and len(divisors):
        before = len(forms.node) - len(divisors)
        found[first >= before] /= np.add.reduceat(divisors * x[forms.node[before:]], first[first >= before] - before)
    return found
