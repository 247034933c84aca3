"""The variances of probes at a second instant, such as after new setpoints, from what the meters showed at the first.

The grid's losses and voltages differ between the two, and so do the slopes. The system therefore has a copy of the grid
for each instant. Only the first has meters, and the inputs' errors tie the two together.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.solver import sparse_rows as rows
from opfd.solver.estimation.equations import Equations, Linearised
from opfd.solver.estimation.fit import Fit
from opfd.solver.estimation.kernels import EQUATIONS, VARIABLES, add_rows
from opfd.solver.estimation.system import System, pattern_of
from opfd.solver.problem import Forms


class Later(NamedTuple):
    """How each input's error at the second instant follows from the errors at the first.

    error = carried · own error at first + loading · g[group] + fresh · u′ + Σ fresh_shared · g′, with new u′ and g′
    """

    carried: Floats
    loading: Floats
    fresh: Floats
    fresh_shared: Floats  # (new shared errors, inputs)

    def change(self, fit: Fit) -> Floats:
        """Return the expected difference between each input and its mean at the second instant."""
        return self.carried * fit.own_errors() + fit.of_groups(self.loading)


def variances_later(
    equations: tuple[Equations, Equations], fit: Fit, at: Linearised, later: Later, slopes: Forms, bias: Floats
) -> Floats:
    """Return the variances of probes with these slopes `at` a point of the second equations."""
    (first, second), priors, posterior, known = equations, fit.priors, fit.posterior, len(fit.shared)
    offset = first.count
    slopes, before = rows.shifted(slopes, offset), fit.at.by_input
    after = rows.shifted(at.by_input, offset)
    of_before, of_after = rows.owners(before), rows.owners(after)
    both = rows.from_entries(
        len(priors.std),
        np.concatenate((of_before, of_after)),
        np.concatenate((before.node, after.node)),
        np.concatenate((before.by, after.by * later.carried[of_after])),
    )

    pattern = pattern_of(offset + second.count, [first.pairs, second.pairs + offset], fit.slopes, both, slopes)
    system = System(pattern, known + len(later.fresh_shared))
    first.add_jacobian(pattern, system.cells, fit.at)
    second.add_jacobian(pattern, system.cells, at, offset)
    system.add_squares(both, EQUATIONS, -posterior.variance)
    system.add_squares(after, EQUATIONS, -(later.fresh**2))
    loading = later.loading + later.carried * (posterior.loading - priors.loading)
    add_rows(before, EQUATIONS, priors.by_group(posterior.loading, known), system.border[:known])
    add_rows(after, EQUATIONS, np.concatenate((priors.by_group(loading, known), later.fresh_shared)), system.border)
    corner, of_shared = np.eye(len(system.border)), np.zeros((len(system.border), len(slopes.start) - 1))
    corner[:known, :known], of_shared[priors.groups : known] = fit.add_meters_to(system), bias
    system.factorise(corner)
    return system.inverse_forms(slopes, VARIABLES, of_shared).clip(min=0)
