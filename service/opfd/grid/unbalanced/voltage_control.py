"""Generators that hold their voltage with reactive power: where they settle, and whether a state would move them.

Each has a mismatch, its target minus its voltage. It has settled when that is zero, or when its reactive power is at
the limit that the mismatch pushes it to.
"""

from collections.abc import Callable

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.grid.unbalanced.circuit import Circuit
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.result import Notice
from opfd.wording import name_some

SETTLED_PU = 1e-9  # the generators have settled once every mismatch is below this
RESPONDS_PU = 1e-7  # at a larger mismatch, the setpoints are optimised again after the generators respond
WOULD_MOVE_PU = 1e-4  # a larger mismatch in a result gives a warning
MOST_STEPS = 60  # Newton steps before the generators count as not settling
STEPS_PER_JACOBIAN = 6  # the Jacobian takes a power flow for each generator, so it is reused for this many steps
MOST_HALVINGS = 10  # of a step that leads to a point without a power flow
PROBE = 1e-3  # the change of reactive power that measures the Jacobian, as a share of the generator's size
LEAST_EIGENVALUE = 1e-6  # as a share of the largest, because two generators at one bus make the Jacobian singular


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
    from scipy.optimize import lsq_linear  # imported late, because it is slow to load and rarely needed

    values, vectors = np.linalg.eigh((jacobian + jacobian.T) / 2)
    roots = np.sqrt(np.maximum(abs(values), LEAST_EIGENVALUE * abs(values).max() + 1e-30))
    limits = low - kvar, high - kvar
    step = lsq_linear(roots[:, None] * vectors.T, vectors.T @ mismatch / roots, limits, "bvls", tol=1e-14)
    return np.select((step.active_mask < 0, step.active_mask > 0), (low, high), (kvar + step.x).clip(low, high))


def _mismatches(feeder: Feeder, circuit: Circuit, volts: Complexes) -> Floats:
    """Return each generator's target minus the mean voltage across its phases, per unit of the target."""
    places = [feeder.loads[one.load].at for one in feeder.voltage_controls]
    means = np.array([abs(volts[circuit.node_of(at.bus, at.ports)] @ (1, -1)).mean() for at in places])
    mismatches: Floats = 1 - means / [1e3 * one.kv for one in feeder.voltage_controls]
    return mismatches


def _unmet(feeder: Feeder, kvar: Floats, mismatches: Floats) -> Floats:
    """Return the size of each mismatch, or 0 for a generator at the limit that its mismatch pushes it to."""
    low, high = np.array([one.kvar_range for one in feeder.voltage_controls]).T
    return np.where(np.where(mismatches > 0, kvar >= high, kvar <= low), 0.0, abs(mismatches))


def unmet_pu(feeder: Feeder, circuit: Circuit, volts: Complexes) -> Floats:
    """Return each generator's voltage mismatch in pu, or 0 if its reactive power limit keeps it from responding."""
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
