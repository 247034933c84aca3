"""The generators of a MATPOWER case as devices: limits, capability curves, dispatchable loads and costs."""

from itertools import product

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.formats.matpower.case import Case, CaseTable
from opfd.formats.text.findings import LARGEST
from opfd.grid.cost_curves import is_convex, segment_lines
from opfd.grid.injections import Injections
from opfd.schemas.problem import Fault, InputError

_PIECEWISE, _POLYNOMIAL = 1, 2
_MAX_DEGREE = 9
_MAX_CURVES = 50_000
_FIRST_COST = 4  # the column of gencost where the coefficients or points begin


def read_generators(case: Case, bus: Indices, connected: Flags) -> Injections:
    gen = case.gen
    on = (gen["GEN_STATUS"] > 0) & connected
    gen.require_numbers(connected, "GEN_STATUS")
    gen.require_numbers(on, "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX", limits="PMIN PMAX QMIN QMAX")
    is_load = (gen["PMIN"] < 0) & (gen["PMAX"] == 0)
    devices = Injections.unlimited(gen.ids, ["load" if load else "generator" for load in is_load.tolist()], bus)
    devices.in_service = on
    devices.p_range = _range(gen, on, "PMIN", "PMAX")
    devices.q_range = _range(gen, on, "QMIN", "QMAX")
    devices.q_per_p = _load_power_factors(gen, on & is_load)
    devices.output = np.asarray(1e3 * (gen.finite("PG") + 1j * gen.finite("QG")), np.complex128)
    _add_capability_curves(gen, devices)
    _add_costs(case, devices)
    return devices


def _one_by_one(rows: Flags, what: str) -> list[int]:
    """Return the rows to process in a Python loop. Raises InputError if there are too many."""
    if np.count_nonzero(rows) > _MAX_CURVES:
        raise InputError(413, f"The case has more than {_MAX_CURVES:,} {what}.")
    return [int(row) for row in np.flatnonzero(rows)]


def _range(gen: CaseTable, on: Flags, low: str, high: str) -> Floats:
    """Return the limits in two columns as a range in kW or kvar, and refuse the ranges that are empty."""
    usable = (gen[low] <= gen[high]) & (gen[low] < LARGEST) & (gen[high] > -LARGEST)
    gen.refuse(on & ~usable & ~np.isnan(gen[high]), low, f"the range from it up to {high} is empty.")
    return np.where(usable[:, None], 1e3 * np.column_stack([gen[low], gen[high]]), 0.0)


def _load_power_factors(gen: CaseTable, is_load: Flags) -> Floats:
    """Return Q / P of each dispatchable load, from PMIN and the Q limit that is not zero. Other rows get NaN."""
    has_min, has_max = gen["QMIN"] != 0, gen["QMAX"] != 0
    # MATPOWER refuses a load with two non-zero Q limits. PGLib has such loads, and means plain limits of P and Q.
    message = "With PMIN < 0 = PMAX but neither Q limit at 0, no power factor is held, only the limits, for generator"
    gen.findings.warn_rows("power_factor_free", message, gen.ids, is_load & has_min & has_max)
    reactive, slope = is_load & (has_min != has_max), (gen["QMIN"] + gen["QMAX"]) / gen["PMIN"]
    unusable = ~(np.abs(slope) < LARGEST) | np.isinf(gen["PMIN"])
    gen.refuse(reactive & unusable, "PMIN", "a dispatchable load needs finite limits, which set its power factor.")
    return np.where(reactive, slope, np.nan)


def _add_capability_curves(gen: CaseTable, devices: Injections) -> None:
    """Add the capability curves to `devices` as linear constraints.

    Q stays below the line through (PC1, QC1MAX) and (PC2, QC2MAX), and above the line through the two minima.
    """
    flat = np.all([gen[name] == gen["QMIN"] for name in ("QMAX", "QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX")], axis=0)
    given = devices.in_service & ((gen["PC1"] != 0) | (gen["PC2"] != 0)) & ~flat
    gen.refuse(given & (gen["PC1"] >= gen["PC2"]), "PC1", "a capability curve needs PC1 below PC2.")
    points = 1e3 * np.column_stack([gen[name] for name in ("PC1", "PC2", "QC1MIN", "QC2MIN", "QC1MAX", "QC2MAX")])
    empty = np.zeros(len(gen), np.bool_)
    for row in _one_by_one(given & (gen["PC1"] < gen["PC2"]), "capability curves"):
        p, q_min, q_max = points[row].reshape(3, 2)
        lower, upper = segment_lines(p, q_min)[0], segment_lines(p, q_max)[0]
        cuts = []
        for sign, (slope, intercept), limit in zip((-1, 1), (lower, upper), devices.q_range[row], strict=True):
            at_ends = intercept + (slope * devices.p_range[row] if slope else 0)
            if np.any(sign * at_ends < sign * limit):
                cuts.append(sign * np.array([-slope, 1, intercept]) / np.hypot(slope, 1))
        if cuts:
            devices.cuts[row] = np.array(cuts)
            empty[row] = not (np.isfinite(cuts).all() and _has_a_point(devices, row, lower, upper))
    gen.refuse(empty, "PC1", "the capability curve that begins here leaves no point inside the P and Q limits.")


def _has_a_point(devices: Injections, row: int, lower: Floats, upper: Floats) -> bool:
    """Tell whether some P and Q satisfy the curve and the limits. `lower` and `upper` are (slope, intercept)."""
    (least, greatest), (q_min, q_max) = devices.p_range[row], devices.q_range[row]
    tied = [] if np.isnan(devices.q_per_p[row]) else [(devices.q_per_p[row], 0.0)]
    for below, above in product([tuple(lower), (0.0, q_min), *tied], [tuple(upper), (0.0, q_max), *tied]):
        slope, room = below[0] - above[0], above[1] - below[1]
        if slope > 0:
            greatest = min(greatest, room / slope)
        elif slope < 0:
            least = max(least, room / slope)
        elif room < 0:
            return False
    return bool(least <= greatest)


def _add_costs(case: Case, devices: Injections) -> None:
    """Add the costs in `gencost` to `devices`. Without that table, all generation costs the same."""
    cost, count = case.gencost, len(case.gen)
    if len(cost) == 0:
        case.findings.warn("no_costs", "The case has no `gencost`, so generation is minimised, at 1 per MW.")
        devices.p_cost[devices.in_service, 1] = 1e-3
        return
    if len(cost) not in (count, 2 * count):
        message = (
            f"`gencost` has {len(cost)} rows. It needs {count}, one per generator, or {2 * count} with costs of Q."
        )
        case.findings.add(Fault(pointer="/gencost", line=cost.origin.line, message=message))
        return
    usable = _usable_costs(cost, np.tile(devices.in_service, len(cost) // count))
    coefficients = np.zeros((2 * count, _MAX_DEGREE + 1))
    _fill_polynomials(cost, usable & (cost["MODEL"] == _POLYNOMIAL), coefficients)
    for row, lines in _curves(cost, usable & (cost["MODEL"] == _PIECEWISE)).items():
        if len(lines) == 1:
            coefficients[row, :2] = lines[0, ::-1]
        else:
            (devices.p_curves if row < count else devices.q_curves)[row % count] = lines
    degree = np.flatnonzero(coefficients.any(axis=0)).max(initial=2)
    devices.p_cost, devices.q_cost = (part[:, : degree + 1].copy() for part in np.split(coefficients, 2))


def _usable_costs(cost: CaseTable, on: Flags) -> Flags:
    """Return which of the rows in service have a valid cost, and refuse the others."""
    model, terms = cost["MODEL"], cost["NCOST"]
    known = (model == _PIECEWISE) | (model == _POLYNOMIAL)
    cost.refuse(on & ~known, "MODEL", "use 1 (piecewise linear) or 2 (polynomial).")
    cells = np.where(model == _PIECEWISE, 2 * terms, terms)
    numbers = cost.values[:, _FIRST_COST:]
    fits = (terms >= 0) & (terms == np.floor(terms)) & (cells <= numbers.shape[1])
    cost.refuse(on & known & ~fits, "NCOST", f"that does not fit the {numbers.shape[1]} cells after it.")
    finite = ((np.abs(numbers) < LARGEST) | (np.arange(numbers.shape[1]) >= cells[:, None])).all(axis=1)
    cost.refuse(on & known & fits & ~finite, "NCOST", f"the cells after it must be numbers below {LARGEST:g}.")
    too_high = (model == _POLYNOMIAL) & (terms > _MAX_DEGREE + 1)
    cost.refuse(on & fits & too_high, "NCOST", f"opfd takes polynomials up to degree {_MAX_DEGREE}.")
    usable: Flags = on & known & fits & finite & ~too_high
    return usable


def _fill_polynomials(cost: CaseTable, chosen: Flags, coefficients: Floats) -> None:
    """Fill `coefficients` with the lowest power first and for kW. The file has the highest first, and uses MW."""
    for power in range(_MAX_DEGREE + 1):
        rows = np.flatnonzero(chosen & (cost["NCOST"] > power))
        columns = _FIRST_COST + cost["NCOST"][rows].astype(np.int64) - 1 - power
        coefficients[rows, power] = cost.values[rows, columns] / 1e3**power


def _curves(cost: CaseTable, chosen: Flags) -> dict[int, Floats]:
    """Return, by row, the (slope, intercept) of each segment of a piecewise-linear cost."""
    curves = {}
    unordered, concave = np.zeros((2, len(cost)), np.bool_)
    for row in _one_by_one(chosen, "piecewise-linear costs"):
        mw, value = cost.values[row, _FIRST_COST : _FIRST_COST + 2 * int(cost["NCOST"][row])].reshape(-1, 2).T
        if len(mw) < 2 or not (np.diff(mw) > 1 / LARGEST).all():
            unordered[row] = True
            continue
        curves[row] = segment_lines(1e3 * mw, value)
        concave[row] = not is_convex(curves[row])
    cost.refuse(unordered, "NCOST", "a piecewise-linear cost needs two or more points, in order of rising power.")
    message = "As in MATPOWER, a cost that is not convex is taken as the maximum of its segments' lines, in gencost row"
    cost.findings.warn_rows("cost_not_convex", message, cost.ids, concave)
    return curves
