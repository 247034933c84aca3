"""Turns the devices' curves into the solver's `Curves`, for either network model."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.injections import Injections
from opfd.grid.installed import along, by_behaviour, within_rating
from opfd.grid.inverters import Behaviour, Points
from opfd.grid.quantities import Correction
from opfd.solver import sparse_rows
from opfd.solver.problem import NO_TABLE, Curves, Forms

ROUNDING = 5e-4  # a corner is rounded over at most this on either side, and by at most this share of the rating
LEAST_RANGE = 1e-5  # volt-watt leaves a setpoint this share of the rating, because a barrier needs an interior
CHORD_ANGLE = 0.02  # in radians: chords this long stand for the rating's circle, and stay within 5·10⁻⁵ of it


class Sensing(NamedTuple):
    """The voltages that some devices sense, with a row for each phase, in the order of the devices."""

    device: Indices
    quantity: Indices
    forms: Forms  # of the problem's variables; the magnitude of each is its quantity's value

    def voltages(self, values: Floats, count: int) -> Floats:
        """Return what each of `count` devices senses if its phases have these values, or NaN if it senses nothing."""
        return np.bincount(self.device, values, count) / np.bincount(self.device, minlength=count)


def following(devices: Injections, live: Flags, at_meters: bool) -> list[tuple[Behaviour, Indices]]:
    """Return the curves in use, each with the rows that follow it. With `at_meters`, a measured power follows none."""
    measured = devices.is_measured @ (1, 2) if at_meters and devices.is_measured is not None else 0 * live
    found, is_live = [], live[: len(devices.ids)] & (devices.s_max > 0) & (devices.s_max < np.inf)
    for own, rows in by_behaviour(devices):
        for kind in np.unique(measured[rows]).tolist():
            left = own._replace(volt_watt=()) if kind & 1 else own
            left = left._replace(volt_var=(), watt_var=()) if kind & 2 else left
            if len(these := rows[is_live[rows] & (measured[rows] == kind)]) and any(left[:3]):
                found.append((left, these))
    return found


def senses_corrections(devices: Injections) -> Flags:
    """Mark the devices whose curves are to follow the corrected voltage, and not the model's own.

    Those are the ones whose outputs are measured. What any other device does about an error of the model is already a
    part of the meters' differences from the model, and must not be counted twice.
    """
    marked = np.zeros(len(devices.ids), np.bool_)
    for own, rows in by_behaviour(devices) if devices.is_measured is not None else ():
        assert devices.is_measured is not None
        marked[rows] = (devices.is_measured[rows] >= (bool(own.volt_watt), bool(own.volt_var))).all(axis=1)
    return marked


def corrected(devices: Injections, sensing: Sensing, correction: Correction | None) -> Correction:
    """Return the correction of each sensed phase."""
    if correction is None:
        return Correction(np.ones(len(sensing.device)), np.zeros(len(sensing.device)))
    applies = senses_corrections(devices)[sensing.device]
    factor, added = (column[sensing.quantity] for column in correction)
    return Correction(np.where(applies, factor, 1.0), np.where(applies, added, 0.0))


def curves_of(
    groups: list[tuple[Behaviour, Indices]], ratings: Floats, sensing: Sensing, correction: Correction
) -> Curves:
    """Build the curves of these groups of devices, which `sensing` must cover. `ratings` are by device, in pu."""
    table, tables = np.full((len(ratings), 5), NO_TABLE), list[Floats]()
    width = np.zeros(len(ratings))
    for own, rows in groups:
        width[rows] = _width(*own[:3])
        for column, points in enumerate(_tables(*own[:3])):
            if len(points):
                table[rows, column] = len(tables)
                tables.append(points)
    unit, phases = np.unique(sensing.device, return_counts=True)
    share, forms = (1 / phases).repeat(phases), sensing.forms
    return Curves(
        unit=unit,
        rating=ratings[unit],
        width=width[unit],
        table=table[unit],
        start=sparse_rows.starts(np.array(list(map(len, tables)))),
        points=np.concatenate(tables),
        offset=np.bincount(sensing.device, share * correction.added)[unit].astype(np.float64),
        phases=sparse_rows.starts(phases),
        sensed=forms._replace(by=forms.by * (share * correction.factor)[sparse_rows.owners(forms)]),
    )


@lru_cache(maxsize=256)
def _tables(volt_var: Points, watt_var: Points, volt_watt: Points) -> list[Floats]:
    """Return the points of each column of `Curves.table`, which are empty where there is no table."""
    takes = gives = _left_by(volt_var)
    if watt_var:
        takes, gives = (((1.0, abs(end)),) for end in within_rating(watt_var))
    gives = _lesser(gives, volt_watt) if gives and volt_watt else gives or volt_watt
    most = tuple((x, y + LEAST_RANGE * (1 - y)) for x, y in volt_watt)
    return [np.array(one, np.float64).reshape(-1, 2) for one in (volt_var, watt_var, most, gives, takes)]


@lru_cache(maxsize=256)
def _width(volt_var: Points, watt_var: Points, volt_watt: Points) -> float:
    """Return the distance over which all corners of a device are rounded.

    With one distance, the rounded curves are moving averages of the given ones, and so stay inside the rating too.
    """
    tables = [one for one in _tables(volt_var, watt_var, volt_watt) if len(one)]
    slopes = [np.pad(np.diff(one[:, 1]) / np.diff(one[:, 0]), 1) for one in tables]
    return ROUNDING * 4 / max(4.0, *(float(np.ptp(one)) for one in slopes))


def _left_by(volt_var: Points) -> Points:
    """Return the P that a curve's Q leaves of the rating, by the voltage."""
    voltages = [x for x, _ in volt_var]
    for (x, q), (next_x, next_q) in pairwise(volt_var):
        first, last = np.arcsin((q, next_q))
        inner = np.sin(np.linspace(first, last, int(np.ceil(abs(last - first) / CHORD_ANGLE)) + 1)[1:-1])
        voltages += (x + (inner - q) * (next_x - x) / (next_q - q or 1)).tolist()
    at = np.unique(voltages)
    return tuple(zip(at.tolist(), np.sqrt(1 - along(volt_var, at) ** 2).tolist(), strict=True)) if volt_var else ()


def _lesser(one: Points, other: Points) -> Points:
    """Return the curve that is the lesser of two."""
    at = np.unique([x for x, _ in one + other])
    gap = along(one, at) - along(other, at)
    crosses = (gap[:-1] * gap[1:] < 0).nonzero()[0]
    at = np.union1d(at, at[crosses] - gap[crosses] * np.diff(at)[crosses] / np.diff(gap)[crosses])
    return tuple(zip(at.tolist(), np.minimum(along(one, at), along(other, at)).tolist(), strict=True))
