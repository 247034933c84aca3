"""Generators that hold their voltage with reactive power: where they settle, and whether a state would move them.

Each has a mismatch, its target less its voltage. It has settled when that is zero, or when its reactive power is at the
limit that the mismatch pushes it to.
"""

from collections.abc import Callable

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.grid.unbalanced.circuit import Circuit
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.result import Notice
from opfd.wording import name_some

SETTLED_PU = 1e-9
RESPONDS_PU = 1e-7  # At a larger mismatch, the setpoints are sought again.
WOULD_MOVE_PU = 1e-4  # A larger mismatch in a result is warned of.
MOST_STEPS, STEPS_PER_JACOBIAN, MOST_HALVINGS = 60, 6, 10
PROBE = 1e-3  # of a generator's size: the change of reactive power by which the Jacobian is measured
LEAST_EIGENVALUE = 1e-6  # of the largest. Two generators at one bus make the Jacobian singular.


def settled_loads(
    feeder: Feeder, circuit: Circuit, base_kva: float, flow: Callable[[Complexes], Complexes]
) -> Complexes | None:
    """Return the power of every load once the generators among them have settled, or None if they do not.

    `flow` returns the voltages at given powers of the loads, or NaN if there is no power flow.
    """
    load_kva, rows = feeder.demand().power, [one.load for one in feeder.voltage_controls]
    low, high = np.array([one.kvar_range for one in feeder.voltage_controls]).T
    probes = PROBE * np.minimum(high - low, abs(load_kva[rows].real) + base_kva)

    def loads_at(kvar: Floats) -> Complexes:
        powers = load_kva.copy()
        powers.imag[rows] = -kvar
        return powers

    def mismatch_at(kvar: Floats) -> Floats:
        return _mismatches(feeder, circuit, flow(loads_at(kvar)))

    mismatch = mismatch_at(kvar := -load_kva[rows].imag)
    for count in range(MOST_STEPS):
        if np.isnan(mismatch).any():
            break
        if _unmet(feeder, kvar, mismatch).max() < SETTLED_PU:
            return loads_at(kvar)
        if count % STEPS_PER_JACOBIAN == 0:
            jacobian = np.array([mismatch - mismatch_at(kvar + probe) for probe in np.diag(probes)]).T / probes
        if np.isnan(jacobian).any():
            break
        start, goal = kvar, _newton_step(jacobian, mismatch, kvar, low, high)
        for _ in range(MOST_HALVINGS):
            if not np.isnan(mismatch := mismatch_at(kvar := goal)).any():
                break
            goal = (start + goal) / 2
    return None


def _newton_step(jacobian: Floats, mismatch: Floats, kvar: Floats, low: Floats, high: Floats) -> Floats:
    """Return the reactive powers at which the generators settle in the linear model.

    The Jacobian J is nearly symmetric and positive definite, so the step d minimises ½ dᵀ J d − mismatchᵀ d within the
    limits. That is a bounded least-squares problem in the square root of J.
    """
    from scipy.optimize import lsq_linear  # which is slow to import, and only for such generators

    values, vectors = np.linalg.eigh((jacobian + jacobian.T) / 2)
    roots = np.sqrt(np.maximum(abs(values), LEAST_EIGENVALUE * abs(values).max() + 1e-30))
    limits = low - kvar, high - kvar
    step = lsq_linear(roots[:, None] * vectors.T, vectors.T @ mismatch / roots, limits, "bvls", tol=1e-14)
    return np.select((step.active_mask < 0, step.active_mask > 0), (low, high), (kvar + step.x).clip(low, high))


def _mismatches(feeder: Feeder, circuit: Circuit, volts: Complexes) -> Floats:
    """Return each generator's target less the mean voltage across its phases, per unit of the target."""
    places = [feeder.loads[one.load].at for one in feeder.voltage_controls]
    means = np.array([abs(volts[circuit.node_of(at.bus, at.ports)] @ (1, -1)).mean() for at in places])
    mismatches: Floats = 1 - means / [1e3 * one.kv for one in feeder.voltage_controls]
    return mismatches


def _unmet(feeder: Feeder, kvar: Floats, mismatches: Floats) -> Floats:
    """Return the size of each mismatch, or 0 for a generator at the limit that its mismatch pushes it to."""
    low, high = np.array([one.kvar_range for one in feeder.voltage_controls]).T
    return np.where(np.where(mismatches > 0, kvar >= high, kvar <= low), 0.0, abs(mismatches))


def unmet_pu(feeder: Feeder, circuit: Circuit, volts: Complexes) -> Floats:
    """Return how far each generator would move its own voltage from these voltages, if it is free to."""
    kvar = np.array([-feeder.loads[one.load].kva.imag for one in feeder.voltage_controls])
    return np.nan_to_num(_unmet(feeder, kvar, _mismatches(feeder, circuit, volts)))


def generator_warnings(feeder: Feeder, circuit: Circuit, volts: Complexes) -> list[Notice]:
    """Return a warning if these voltages would make a generator change its reactive power."""
    if not feeder.voltage_controls:
        return []
    unmet = unmet_pu(feeder, circuit, volts)
    if not (rows := np.flatnonzero(unmet > WOULD_MOVE_PU).tolist()):
        return []
    named = name_some([feeder.loads[feeder.voltage_controls[row].load].id for row in rows])
    message = (
        f"With these setpoints the voltage of {named} is up to {unmet.max():.2g} pu from its target, so its regulator "
        "would change its reactive power. The real voltages may differ from the result's by about as much."
    )
    return [Notice(code="regulator_would_move", message=message)]
