"""Minimises the weighted squares of a metered snapshot with SciPy, over power flows of power-grid-model."""

import numpy as np
from scipy.optimize import least_squares

from tests.support.metering import STD_FIELDS, as_metered, power_flow, unit_of
from tests.support.pgm_grids import State

UNKNOWNS = (("loads", "p_kw", "p_std_kw"), ("loads", "q_kvar", "q_std_kvar"), ("sources", "vm_pu", "vm_std_pu"))
STEP = 0.01  # of the central differences, in standard deviations


def least_squares_estimate(snapshot: dict) -> State:
    """Return the state at the most likely loads and source voltages. Every device must have an exact output."""
    outputs = [{"p_kw": one["measured_p_kw"], "q_kvar": one["measured_q_kvar"]} for one in snapshot["devices"]]
    count = sum(len(snapshot[table]) for table, _, _ in UNKNOWNS)

    def state_at(errors: np.ndarray) -> State:
        grid, each = dict(snapshot), iter(errors)
        for table, field, std in UNKNOWNS:
            grid[table] = [one | {field: one[field] + one.get(std, 0) * next(each)} for one in grid[table]]
        return power_flow(grid, outputs)

    def residuals(errors: np.ndarray) -> np.ndarray:
        state = state_at(errors)
        of_meters = [
            (as_metered(state, table, field)[row] - one[f"measured_{field}"]) / one[STD_FIELDS[unit_of(field)]]
            for table, field in state
            for row, one in enumerate(snapshot[table])
            if table != "devices" and f"measured_{field}" in one
        ]
        return np.hstack([errors, *of_meters])

    def slopes(errors: np.ndarray) -> np.ndarray:
        differences = [residuals(errors + step) - residuals(errors - step) for step in STEP * np.eye(count)]
        return np.transpose(differences) / (2 * STEP)

    return state_at(least_squares(residuals, np.zeros(count), slopes, method="lm", xtol=1e-6, ftol=1e-10).x)
