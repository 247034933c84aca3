"""Turns readings into the estimator's meters: what each measures, how accurate it is, and which limit it watches."""

from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.case import Case
from opfd.grid.model import Grid
from opfd.grid.places import Places
from opfd.grid.profiles import Profiles
from opfd.grid.quantities import BUSES, LOADS, NONE, SITES, SOURCES, TABLES, TRANSFORMERS, is_neutral
from opfd.grid.readings import (
    ACTIVE_POWER,
    CURRENT_A,
    METER_FIELDS,
    REACTIVE_POWER,
    VOLTAGE_KV,
    VOLTAGE_PU,
    WHOLE,
    Readings,
)
from opfd.grid.sites import NO_SITE
from opfd.solver.estimation.fit import NOT_AN_INPUT
from opfd.solver.estimation.probes import IMAGINARY, LARGEST, ONE, REAL, Probes
from opfd.solver.problem import HIGH
from opfd.solver.sparse_rows import starts
from opfd.studies.corrections.belief import POSSIBLE_VOLTAGES
from opfd.studies.estimation.inputs import Inputs, sites_of_inputs
from opfd.studies.estimation.instant import Instant
from opfd.wording import quoted

# The deviation of a meter for which none is given. That of a power or a current is the sum of two shares.
VOLTAGE_STD = 0.005  # in pu
SHARE_OF_FLOW, SHARE_OF_RATING = 0.01, 0.002
SMALLEST_STD = 0.001  # in kW or A
# No meter counts as more exact than this share of its value, because the power flow is no more exact.
FINEST_SHARE = 1e-5


class Sensors(NamedTuple):
    """What the estimator needs to know about each reading."""

    probes: Probes
    input: Indices  # the input that it measures directly, or NOT_AN_INPUT
    likely_input: Indices  # for a load or a site, the input that most likely explains a surprise; or NOT_AN_INPUT
    quantity: Indices  # one of the quantities that it measures, or NONE
    unit: Floats  # how much of its unit makes 1 pu of a voltage, or 1 kVA of a flow at 1 pu
    rating: Floats  # of its branch, in its own unit; infinite if there is none
    limit: Floats  # likewise
    is_connected: Flags  # whether the model has a value for it
    is_current: Flags

    def is_possible(self, readings: Readings, most_kva: float) -> Flags:
        """Mark the values that a working meter could show, in a grid where at most this much can flow."""
        level, (low, high) = readings.value / self.unit, POSSIBLE_VOLTAGES
        return np.where(readings.table == BUSES, (low < level) & (level < high), abs(level) <= most_kva)

    def deviations(self, readings: Readings, expected: Floats) -> Floats:
        """Return each meter's standard deviation in its own unit. `expected` is the model's value at each."""
        is_voltage, size = readings.table == BUSES, np.fmax(abs(readings.value), abs(expected))
        is_power = readings.is_power
        if (is_power & np.isnan(readings.std)).any():  # P and Q have the same error, which follows from both
            meter = ((readings.row * len(TABLES) + readings.table) * 2 + readings.end) * 4 + readings.phase - WHOLE
            same = np.unique(meter[is_power], return_inverse=True)[1]
            size[is_power] = np.sqrt(np.bincount(same, np.fmin(size, self.rating)[is_power] ** 2))[same]
        usual = SHARE_OF_FLOW * size + SHARE_OF_RATING * np.where(self.rating < np.inf, self.rating, 0.0) + SMALLEST_STD
        std = np.where(np.isnan(readings.std), np.where(is_voltage, VOLTAGE_STD, usual), readings.std)
        finest = FINEST_SHARE * np.where(is_voltage, 1.0, np.fmax(abs(expected), 1.0))
        return np.maximum(std, finest) * np.where(is_voltage, self.unit, 1.0)


def sensors_of(instant: Instant, profiles: Profiles, readings: Readings, places: Places, likely: Indices) -> Sensors:
    """Build the probes of the readings, which must not be those of devices. `likely` is `Sensors.likely_input`."""
    case, phasors, count, (reading, quantity) = instant.case, instant.phasors, len(readings.row), places
    measures, is_of_load = readings.measures, readings.table == LOADS
    terms = _terms_of_places(instant, readings, places), _terms_of_sources(instant, readings)
    columns = zip(*terms, _terms_of_sites(instant, readings), strict=True)
    owner, first, second, factor = (np.concatenate(list[Any](pair)) for pair in columns)
    order, lengths = owner.argsort(kind="stable"), np.bincount(owner, minlength=count)
    kind = np.select((measures == ACTIVE_POWER, measures == REACTIVE_POWER), (REAL, IMAGINARY), LARGEST)

    one, unit = np.full(count, NONE), np.ones(count)
    one[reading[::-1]] = quantity[::-1]
    unit[measures == VOLTAGE_KV] = phasors.nominal[one[measures == VOLTAGE_KV]]
    unit[measures == CURRENT_A] = 1 / phasors.nominal[one[measures == CURRENT_A]]

    is_phase = ~is_neutral(case.quantities.conductors[quantity, 0])

    def in_own_unit(amperes: Floats) -> Floats:
        """Convert a current of each quantity for each reading. A total power counts that of every phase."""
        kva = np.bincount(reading, np.where(is_phase, amperes[quantity] * phasors.nominal[quantity], 0.0), count)
        return np.where((one == NONE) | (readings.table == BUSES), np.inf, np.where(kind == LARGEST, amperes[one], kva))

    is_served = np.zeros(len(profiles.load_ids), np.bool_)
    is_served[profiles.load_of_part[case.load_shares().row]] = True
    is_connected = lengths > 0
    is_connected[is_of_load] = is_served[readings.row[is_of_load]]
    return Sensors(
        Probes(kind, starts(lengths), first[order], second[order], factor[order]),
        np.where(is_of_load, likely, NOT_AN_INPUT),
        likely,
        one,
        unit,
        in_own_unit(case.quantities.rating),
        in_own_unit(case.quantities.bounds[:, HIGH]),
        is_connected,
        measures == CURRENT_A,
    )


Terms = tuple[Indices, Indices, Indices, Floats]  # the reading, and the columns of `Probes` that are by term


def _terms_of_places(instant: Instant, readings: Readings, places: Places) -> Terms:
    """Return the terms of the readings of buses and branches. One phase's power is measured against the neutral."""
    (reading, own), phasors = places, instant.phasors
    measures, neutral = readings.measures[reading], phasors.neutral[own]
    is_plain, is_power = (measures == VOLTAGE_PU) | (measures == CURRENT_A), readings.is_power[reading]
    more = is_power & (readings.phase[reading] != WHOLE) & (neutral != NONE)
    return (
        np.concatenate((reading, reading[more])),
        np.concatenate((np.where(is_plain, own, phasors.terminal[own]), neutral[more])),
        np.concatenate((np.where(is_power, own, ONE), own[more])),
        np.concatenate((np.where(is_plain, 1.0, phasors.to_unit[own]), -phasors.to_unit[own[more]])),
    )


def _terms_of_sources(instant: Instant, readings: Readings) -> Terms:
    """Return the terms of the readings of sources.

    The power of one phase is that into its branches, plus an equal share of what is connected to the source directly.
    """
    phases, terms = instant.phasors.source_phases, []
    for at in (readings.table == SOURCES).nonzero()[0].tolist():
        source, number = readings.row[at], readings.phase[at] + 1
        own = (phases.source == source).nonzero()[0] if number else ()
        if instant.source_power[source] == NONE or (number and number not in phases.number[own]):
            continue
        share, voltage = 1 / max(len(own), 1), instant.phasors.source_voltage[source]
        terms.append((at, voltage, instant.source_power[source], share * instant.source_factor[source]))
        terms += [(at, phases.voltage[k], phases.current[k], (phases.number[k] == number) - share) for k in own]
    *whole, factor = np.array(terms, np.float64).reshape(-1, 4).T
    reading, first, second = (column.astype(np.int64) for column in whole)
    return reading, first, second, factor


def _terms_of_sites(instant: Instant, readings: Readings) -> Terms:
    at = (readings.table == SITES).nonzero()[0]
    return at, 0 * at + ONE, instant.site_power[readings.row[at]], np.full(len(at), instant.case.base_kva)


def likely_inputs(grid: Grid, inputs: Inputs, readings: Readings) -> Indices:
    """Return `Sensors.likely_input`. That of a site is its most uncertain input, or else its first load."""
    is_q, loads = readings.measures == REACTIVE_POWER, inputs.load_count
    likely = np.where(readings.table == LOADS, readings.row + loads * is_q, NOT_AN_INPUT)
    if grid.sites and len(at := (readings.table == SITES).nonzero()[0]):
        site, priors = sites_of_inputs(grid, inputs.profiles), inputs.priors
        axis = np.repeat((0, 1, 0, 1, 0), (loads, loads, *[len(grid.devices.ids)] * 2, len(grid.sources.ids)))
        size = np.hypot(priors.std, priors.loading)
        rows = ((site != NO_SITE) & ((size > 0) | (np.arange(len(site)) < 2 * loads))).nonzero()[0][::-1]
        order = rows[size[rows].argsort(kind="stable")]
        best = np.full((len(grid.sites.ids), 2), NOT_AN_INPUT)
        best[site[order], axis[order]] = order
        likely[at] = best[readings.row[at], 1 * is_q[at]]
    return likely


def element_of(case: Case, profiles: Profiles, readings: Readings, at: int) -> str:
    """Return the quoted id of a reading's element."""
    table, row, quantities = METER_FIELDS[readings.field[at]].table, readings.row.item(at), case.quantities
    if table <= TRANSFORMERS:
        return quoted(quantities.ids[quantities.table.searchsorted(table) + row])
    if case.grid.sites and table == SITES:
        return quoted(case.grid.sites.ids[row])
    return quoted((case.grid.sources.ids if table == SOURCES else profiles.load_ids)[row])


def field_of(readings: Readings, at: int) -> str:
    """Return the field of a reading, with its phase if it has one."""
    phase = readings.phase.item(at)
    return METER_FIELDS[int(readings.field[at])].name + ("" if phase == WHOLE else f" on phase {'abc'[phase]}")
