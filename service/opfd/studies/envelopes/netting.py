"""Turns a case's devices and sites into parties, and their reaches back into envelopes.

A site's envelope limits its net power. So in the *netted* case, its loads keep only their Q, and a *stand-in* at each
of its connections takes the P of the loads and the plain devices there. A device with curves stays as it is, because
its output is not simply what it is told.

A site's maximum may be more than its loads and devices can reach. A composite site gets a further stand-in for that
part, in each direction. It is at the connection of the largest generator or battery, and at that of the first load.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.case import Case
from opfd.grid.injections import Injections
from opfd.grid.installed import as_installed, by_behaviour, least_caps
from opfd.grid.model import Change, Grid
from opfd.grid.quantities import NONE
from opfd.grid.sites import EXPORT, IMPORT, NO_SITE, SIGNS, Sites
from opfd.schemas.problem import InputError
from opfd.solver.problem import HIGH, LOW
from opfd.solver.sparse_rows import starts
from opfd.studies.envelopes.parties import NO_UNIT, Parties
from opfd.studies.outcome import SITE_MAXIMUM, SiteEnvelopes

LEAST_RATING_KW = 1e-3  # a party's rating counts as at least this, so that its utility is defined
FULL = 1 - 1e-5  # a composite site counts as given all that its elements can reach above this share of that
NARROWED = 1 - 1e-3  # a device's envelope counts as narrowed below this share of what it can reach


class _Ranges(NamedTuple):
    """The smallest and the largest reaches of some devices or sites, and their ratings, in kW by direction."""

    least: Floats
    most: Floats
    rating: Floats


class _Connections(NamedTuple):
    """The distinct connections of the sites, in the order of the sites."""

    site: Indices
    customer: Indices  # one that is connected there, as `Grid.with_devices_like` counts them
    ends_kw: Floats  # (2, connections) the least and the most that its loads and plain devices inject together
    beyond: Indices  # (2, sites) the customer at whose connection each site's further export and import is


class Netting:
    """The parties of one period, and the case in which they act."""

    shown: Case  # the case as posted, but with ranges that include zero
    case: Case
    parties: Parties

    def __init__(self, posted: Case, margin_percent: float, known: Indices | None = None) -> None:
        """Net a case. The devices among the `known` units stay parties even if they cannot move. Raises InputError."""
        devices, sites = posted.grid.devices, posted.grid.sites
        self.behaviours = devices.behaviours  # as posted
        widened, live = _down_to_zero(devices), posted.units.live[: len(devices.ids)]
        self._of_devices, self._base_kva = _device_ranges(devices, widened, live), posted.base_kva
        is_party = self._of_devices.most.sum(axis=0) > 0
        if known is not None:
            is_party[known[known < len(is_party)]] = True
        self._alone = (is_party if sites is None else is_party & (sites.of_device == NO_SITE)).nonzero()[0]
        weight = (devices.fair_weight if devices.weight is None else devices.weight)[self._alone]
        self._weight, self._sites = np.where(weight > 0, weight, 1.0), sites
        if sites is None:
            self.shown = self.case = posted if widened is devices else posted.changed(Change(devices=widened))
            self.parties = self._parties(self._alone, [], np.zeros((0, 1), np.int64), np.zeros((2, 0, 1)))
        else:
            self.shown = posted.showing(p_range=widened.p_range, behaviours=widened.behaviours)
            self._net_sites(sites, live, margin_percent / 100)

    def _net_sites(self, sites: Sites, live: Flags, margin: float) -> None:
        """Build the netted case and its parties."""
        shown, of_devices, grid = self.shown, self._of_devices, self.shown.grid
        drawn = shown.served * grid.demand().power.real
        of_loads = margin * abs(drawn) - SIGNS * drawn  # the most that each load exports and imports
        self._of_loads, self._least_of_devices = sites.sum_of_loads(of_loads), sites.sum_of_devices(of_devices.least)
        self._uncertain = grid.margins.of_sites if grid.margins else 0 * self._of_loads
        by_voltage = (SIGNS[:, None] * drawn * (1 - grid.load_extremes())).max(axis=1, initial=0.0)
        self._reserve = self._uncertain + sites.sum_of_loads(by_voltage)  # what the devices leave for the loads
        able = self._of_loads + sites.sum_of_devices(of_devices.most)
        least, most, rating = self._site_ranges(sites, able)
        # Every envelope includes zero. Where the devices cannot get a site there, its loads must be able to.
        self._reached, against = able.clip(min=0), (-of_loads).clip(min=0)
        of_loads = of_loads + against * np.where(able < 0, -able / sites.sum_of_loads(against), 0.0)[:, sites.of_load]
        curved = _with_curves(grid.devices, sites)
        plain = of_devices.most * ~np.isin(np.arange(len(live)), curved)
        at = _connections(grid, sites, np.concatenate((shown.served > 0, live)), np.hstack((of_loads, plain)))

        # The members of the sites are the stand-ins at their connections, and then their devices with curves.
        site, first = np.concatenate((at.site, sites.of_device[curved])), len(live)
        unit = np.concatenate((first + np.arange(len(at.site)), curved))
        ends = np.hstack((at.ends_kw, (SIGNS * of_devices.most[:, curved])[::-1]))
        is_composite = np.bincount(site) > 1
        simple, composite = self._simple, self._composite = (~is_composite).nonzero()[0], is_composite.nonzero()[0]
        inside = is_composite[site].nonzero()[0][site[is_composite[site]].argsort(kind="stable")]
        beyond = first + len(at.site) + np.arange(2 * len(composite))
        units = np.concatenate((self._alone, unit[: len(at.site)][~is_composite[at.site]], beyond, unit[inside]))

        self.case = _netted(
            shown, np.append(at.customer, at.beyond[:, composite]), curved, (most + abs(ends).sum()).max()
        )
        reached, one_way = self._reached[:, composite], np.eye(2).repeat(len(composite), axis=1)
        further = [np.tile((own[:, composite] - reached).clip(min=0), 2) * one_way for own in (least, most)]
        parts = [
            (least[:, simple], most[:, simple], rating[:, simple], 0 * rating[:, simple]),
            (*further, np.tile(rating[:, composite], 2), np.tile(reached, 2)),
            (*np.minimum((least[:, composite], most[:, composite]), reached), rating[:, composite], 0 * reached),
        ]
        members = _padded(composite.searchsorted(site[inside]), len(composite))
        padded_ends = np.pad(ends[:, inside], ((0, 0), (0, 1)))[:, members]
        positions = np.where(members == NO_UNIT, NO_UNIT, len(units) - len(inside) + members)
        self.parties = self._parties(units, parts, positions, padded_ends)

    def _site_ranges(self, sites: Sites, able: Floats) -> _Ranges:
        """Return the ranges of sites whose loads and devices are `able` to reach these powers.

        The smallest envelope also covers all that a site cannot curtail.
        """
        needed = self._of_loads + self._least_of_devices
        least = np.max((sites.guaranteed_kw, needed, np.minimum(needed + self._uncertain, sites.most_kw)), axis=0)
        is_given, (_, most, rating) = sites.most_kw < np.inf, self._of_devices
        rated = sites.sum_of_devices(rating * (most > 0))
        most = np.maximum(np.where(is_given, sites.most_kw, able + self._reserve), least)
        return _Ranges(least, most, np.where(is_given, most, np.maximum(most, rated)))

    def _parties(self, units: Indices, of_sites: list[tuple[Floats, ...]], members: Indices, ends: Floats) -> Parties:
        """Join the devices that are parties with the sites' parts, which are in kW. A dead party gets no reach."""
        alone = [column[:, self._alone] for column in self._of_devices]
        least, most, rating, below = map(np.hstack, zip((*alone, 0 * alone[0]), *of_sites, strict=True))
        live = np.append(self.case.units.live[units[: least.shape[1] - len(members)]], np.ones(len(members)))
        weight, base = np.pad(self._weight, (0, len(live) - len(self._weight)), constant_values=1), self._base_kva
        rating = rating.clip(min=LEAST_RATING_KW)
        return Parties(
            units, least * live / base, most * live / base, rating / base, below / base, weight, members, ends / base
        )

    def of_sites(self, by_party: Floats) -> Floats:
        """Add up a value of each party's two reaches by site."""
        assert self._sites is not None
        sums, (simple, inside, further) = np.zeros(self._sites.most_kw.shape), self._by_kind_of_site(by_party)
        sums[:, self._simple], sums[:, self._composite] = simple, inside + further
        return sums

    def _by_kind_of_site(self, by_party: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        """Split a value of each reach into those of the simple sites, the composite ones, and their further power."""
        ends = len(self._simple) + len(self._composite) * np.arange(3)
        simple, exports, imports, inside = np.split(by_party[:, len(self._alone) :], ends, axis=1)
        return simple, inside, np.stack((exports[EXPORT], imports[IMPORT]))

    def limits_of_sites(self, by_party: Indices) -> Indices:
        """Return the limit that narrows each site's envelope, given the limit that narrows each reach."""
        assert self._sites is not None
        limits, (simple, inside, further) = np.full(self._sites.most_kw.shape, NONE), self._by_kind_of_site(by_party)
        limits[:, self._simple], limits[:, self._composite] = simple, np.where(inside == NONE, further, inside)
        return limits

    def limits_of_devices(self, by_party: Indices, kw: Floats, of_sites: SiteEnvelopes | None) -> Indices:
        """Return the limit that narrows each of these envelopes. A site's device has its site's, or SITE_MAXIMUM."""
        limits = np.full(kw.shape, NONE)
        if (sites := self._sites) and of_sites:
            by_site = np.where(of_sites.kw >= NARROWED * sites.most_kw, SITE_MAXIMUM, of_sites.limited_by)
            is_narrowed = (sites.of_device != NO_SITE) & (kw < NARROWED * self._of_devices.most)
            limits = np.where(is_narrowed, by_site[:, sites.of_device], NONE)
        limits[:, self._alone] = by_party[:, : len(self._alone)]
        return limits

    def site_envelopes_kw(self, reaches: Floats) -> Floats:
        """Return the sites' envelopes. None is below its guarantee."""
        assert self._sites is not None
        kw, inside = self._base_kva * self.of_sites(reaches), self._base_kva * reaches[:, self.parties.simple :]
        is_full = inside >= FULL * self._reached[:, self._composite]  # only then can the further power follow
        kw[:, self._composite] = np.where(is_full, kw[:, self._composite], inside)
        most = self._sites.most_kw
        return np.maximum(np.where(np.isclose(kw, most, 1e-9), most, kw), self._sites.guaranteed_kw)

    def spare_kw(self, site_kw: Floats) -> Floats:
        """Return how far the sites' envelopes reach beyond what the sites cannot curtail."""
        return site_kw - self._of_loads - self._least_of_devices

    def device_envelopes_kw(self, reaches: Floats, site_kw: Floats | None) -> Floats:
        """Return the devices' envelopes. Those of a site share what its envelope leaves them, by their ranges."""
        (least, most, _), kw = self._of_devices, np.zeros(self._of_devices.most.shape)
        if self._sites is not None and site_kw is not None:
            free = self._sites.sum_of_devices(most - least)
            share = np.where(free > 0, (self.spare_kw(site_kw) - self._reserve) / free, 0.0).clip(0, 1)
            kw = least + self._sites.at_devices(share) * (most - least)
        kw[:, self._alone] = self._base_kva * reaches[:, : len(self._alone)]
        return np.minimum(kw, most) + 0.0  # this undoes the rounding of the change of units


def _down_to_zero(devices: Injections) -> Injections:
    """Widen every device's range to include zero, because its owner may switch it off."""
    installed = as_installed(devices)
    widened = np.column_stack((installed.p_range[:, LOW].clip(max=0), installed.p_range[:, HIGH].clip(min=0)))
    if np.array_equal(installed.p_range, widened):
        return devices
    free = {
        own: own._replace(controllable=True, p_steps=own.p_steps * own.controllable)
        for own in set(devices.behaviours.values())
    }
    return replace(installed, p_range=widened, behaviours={row: free[own] for row, own in devices.behaviours.items()})


def _device_ranges(posted: Injections, widened: Injections, live: Flags) -> _Ranges:
    """Return the ranges of the devices. One that is not controllable may give anything up to its most."""
    most = np.where(live, SIGNS * as_installed(widened).p_range.T[::-1], 0.0)
    if not np.isfinite(most).all():
        raise InputError(422, "Envelopes need a minimum and a maximum power, or a rating, for every device.")
    least = np.array((least_caps(posted), -as_installed(posted).p_range[:, HIGH])).clip(0, most)
    rating = np.where(posted.s_max < np.inf, posted.s_max, most.max(axis=0, initial=0.0))
    return _Ranges(least, most, np.stack((rating, rating)))


def _with_curves(devices: Injections, sites: Sites) -> Indices:
    """Return the devices of sites that have curves."""
    has_curves = np.zeros(len(devices.ids), np.bool_)
    for own, rows in by_behaviour(devices):
        has_curves[rows] = bool(own.volt_var or own.watt_var or own.volt_watt)
    return np.flatnonzero(has_curves & (sites.of_device != NO_SITE))


def _connections(grid: Grid, sites: Sites, is_active: Flags, most_kw: Floats) -> _Connections:
    """Group the sites' customers by connection. `most_kw` is the most that each customer exports and imports.

    A customer that is not active counts only if its site has no other.
    """
    site, devices = np.concatenate((sites.of_load, sites.of_device)), grid.devices
    rows = ((site != NO_SITE) & (is_active | ~np.isin(site, site[is_active]))).nonzero()[0]
    place = grid.places()[rows]
    _, first, own = np.unique(site[rows] * (place.max() + 1) + place, return_index=True, return_inverse=True)
    ends = np.array([-np.bincount(own, most_kw[IMPORT, rows]), np.bincount(own, most_kw[EXPORT, rows])], np.float64)
    size = np.append(np.zeros(len(sites.of_load)), devices.s_max * (np.array(devices.kinds, str) != "load"))[rows]
    orders = np.lexsort((-size, site[rows])), site[rows].argsort(kind="stable")
    beyond = [rows[order][np.unique(site[rows][order], return_index=True)[1]] for order in orders]
    return _Connections(site[rows][first], rows[first], ends, np.array(beyond))


def _netted(shown: Case, customers: Indices, curved: Indices, most_kw: float) -> Case:
    """Return the case with a stand-in beside each of these customers, which can inject or draw up to `most_kw`."""
    sites = shown.grid.sites
    assert sites is not None
    grid, first = shown.grid.with_devices_like(customers), len(sites.of_device)
    devices, is_replaced = grid.devices, sites.of_device != NO_SITE
    is_replaced[curved] = False
    devices.p_range[:first][is_replaced] = devices.q_range[first:] = 0.0
    devices.p_range[first:], devices.s_max[first:] = (-most_kw, most_kw), most_kw
    is_outside, kva = sites.of_load == NO_SITE, grid.demand().power
    if grid.profiles:
        shares = grid.profiles.share_of_part
        grid.profiles = grid.profiles._replace(share_of_part=np.where(is_outside, shares, 1j * shares.imag))
    grid.sites = None
    return shown.extended(grid.changed(Change(load_kva=np.where(is_outside, kva, 1j * kva.imag))))


def _padded(group: Indices, count: int) -> Indices:
    """Return a row with the positions of each group's entries, filled up with NO_UNIT. `group` must be sorted."""
    start, at = starts(np.bincount(group, minlength=count)), np.arange(len(group))
    table = np.full((count, np.diff(start).max(initial=1)), NO_UNIT)
    table[group, at - start[group]] = at
    return table
