"""Compiles the estimator's kernels that take no model, or loads them from the cache."""

import numpy as np

from opfd.solver import sparse_rows as rows
from opfd.solver.estimation.kernels import VARIABLES, add_jacobian, add_rows
from opfd.solver.estimation.probes import Probes, read_probes
from opfd.solver.estimation.system import System, pattern_of


def compile_estimator() -> None:
    """Call each kernel once, on a system without nodes."""
    none, pairs, x = np.zeros(0, np.int64), np.zeros((0, 2), np.int64), np.zeros(0, np.complex128)
    probes = Probes(none, rows.starts(none), none, none, np.zeros(0))
    weights, slopes = read_probes(probes, rows.single(none), x, x.reshape(0, 2))
    system = System(pattern_of(0, [pairs], slopes), 0)
    add_jacobian(system.pattern, system.cells, pairs, system.cells, pairs)
    system.add_squares(slopes, VARIABLES, weights)
    add_rows(slopes, VARIABLES, np.zeros((0, 0)), system.border)
    system.factorise(np.eye(0))
    system.inverse_forms(slopes, VARIABLES)
