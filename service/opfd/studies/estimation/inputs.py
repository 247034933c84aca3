"""The grid's uncertain inputs, their priors, and how they enter the power flow.

The inputs stand in this order: the loads' P, the loads' Q, the devices' P, the devices' Q, and the sources' voltages.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.case import Case
from opfd.grid.model import Change, Grid
from opfd.grid.profiles import Profiles
from opfd.grid.sites import NO_SITE
from opfd.solver.estimation.fit import Priors
from opfd.solver.network_models import load_powers, source_nodes
from opfd.solver.problem import Forms, Solution
from opfd.solver.sparse_rows import from_entries
from opfd.studies.corrections.study import Revision
from opfd.studies.outcome import Estimated


class Inputs(NamedTuple):
    """The priors of one period, in kW, kvar and pu."""

    profiles: Profiles
    mean: Floats  # 0 for a device or a source, whose estimate is only needed as a change
    priors: Priors

    @property
    def load_count(self) -> int:
        return len(self.profiles.load_ids)

    @property
    def is_uncertain(self) -> Flags:
        uncertain: Flags = (self.priors.std != 0) | (self.priors.loading != 0)
        return uncertain

    @property
    def devices(self) -> slice:
        return slice(2 * self.load_count, len(self.mean) - len(self.profiles.source_std))

    @property
    def share_of_group(self) -> Floats:
        """The share of each input's variance that it has in common with its group."""
        common = self.priors.loading**2
        share: Floats = np.divide(common, common + self.priors.std**2, out=0 * common, where=common > 0)
        return share

    def of_loads(self, values: Floats) -> Complexes:
        """Return the loads' part of a value for each input, as P + jQ."""
        return values[: self.load_count] + 1j * values[self.load_count : 2 * self.load_count]

    def of_devices(self, values: Floats) -> Complexes:
        """Return the devices' part of a value for each input, as P + jQ."""
        p, q = values[self.devices].reshape(2, -1)
        power: Complexes = p + 1j * q
        return power

    def revised_by(self, revision: Revision | None) -> Floats:
        """Return how far a post has moved each input's mean."""
        change = np.zeros(len(self.mean))
        if revision:
            change[: 2 * self.load_count] = np.concatenate((revision.load_kva.real, revision.load_kva.imag))
            change[self.devices.stop :] = revision.source_vm_pu
        return change

    def of_sources(self, values: Floats) -> Floats:
        return values[self.devices.stop :]


def profiles_of(grid: Grid) -> Profiles:
    """Return a grid's profiles. In a file of another tool nothing is uncertain, and rows with one id form one load."""
    if grid.profiles:
        return grid.profiles
    parts, number = grid.demand(), dict[str, int]()
    load = np.array([number.setdefault(name, len(number)) for name in parts.ids], np.int64)
    kva = np.zeros(len(number), np.complex128)
    np.add.at(kva, load, parts.power)
    p, q = (np.nan_to_num(part(parts.power) / part(kva[load]), posinf=0.0, neginf=0.0) for part in (np.real, np.imag))
    no_groups = np.full(len(kva), -1), np.zeros(0)
    return Profiles(list(number), kva, 0 * kva, *no_groups, np.zeros(len(grid.sources.ids)), load, p + 1j * q)


def inputs_of(case: Case, load_std_percent: float, output_std: Complexes | None = None) -> Inputs:
    """Return the priors of a case. `output_std` has the deviations of the devices' P and Q, if any is uncertain."""
    profiles, devices = profiles_of(case.grid), len(case.grid.devices.ids)
    kva, std = profiles.load_kva, profiles.load_std
    if load_std_percent:
        std = np.where(std == 0, load_std_percent / 100 * (abs(kva.real) + 1j * abs(kva.imag)), std)
    output_std = np.zeros(devices, np.complex128) if output_std is None else output_std
    others = np.zeros(2 * devices + len(profiles.source_std))
    mean = np.concatenate((kva.real, kva.imag, others))
    own = np.concatenate((std.real, std.imag, output_std.real, output_std.imag, _source_deviations(case, profiles)))
    group = np.concatenate((profiles.load_group, profiles.load_group, others.astype(np.int64) - 1))
    loading = mean * np.append(profiles.group_std, 0.0)[group]
    return Inputs(profiles, mean, Priors(own, loading, group.clip(min=0), len(profiles.group_std)))


def sites_of_inputs(grid: Grid, profiles: Profiles) -> Indices:
    """Return the site that each input belongs to, or NO_SITE."""
    of_loads, of_devices = np.full(len(profiles.load_ids), NO_SITE), np.full(len(grid.devices.ids), NO_SITE)
    if grid.sites:
        of_loads[profiles.load_of_part], of_devices = grid.sites.of_load, grid.sites.of_device
    return np.concatenate((of_loads, of_loads, of_devices, of_devices, np.full(len(grid.sources.ids), NO_SITE)))


def exact_loads(case: Case) -> Estimated:
    """Return what a result shows of a case in which nothing is uncertain."""
    profiles = profiles_of(case.grid)
    return Estimated(profiles.load_ids, profiles.load_kva, 0 * profiles.load_kva, np.zeros(len(case.quantities.kind)))


def _leading_sources(case: Case) -> Indices:
    """Return for each source the first one on its busbar that holds a voltage, or itself if there is none."""
    sources = case.grid.sources
    own, first = np.arange(len(sources.ids)), len(case.grid.devices.ids)
    if len(own) == 1:
        return own
    node = case.problem.unit_node[first + own]
    holds = case.units.live[first + own] & source_nodes(case.problem)[node]
    busbar = case.grid.connections().busbars()[sources.bus]
    leader = np.full(busbar.max(initial=0) + 1, -1)
    leader[busbar[holds][::-1]] = own[holds][::-1]
    follows = case.units.live[first + own] & (leader[busbar] >= 0) & (~holds | (node == node[leader[busbar]]))
    return np.where(follows, leader[busbar], own)


def _source_deviations(case: Case, profiles: Profiles) -> Floats:
    """Return the sources' deviations. Sources that hold the same node have one error, which belongs to the first."""
    if not profiles.source_std.any():
        return profiles.source_std
    std = np.zeros(len(profiles.source_std))
    np.maximum.at(std, _leading_sources(case), profiles.source_std * case.grid.sources.in_service)
    return std


def effects_of(case: Case, point: Solution, profiles: Profiles, wanted: Flags) -> Forms:
    """Return what a change of 1 in each `wanted` input does to the case's problem, as `Equations` takes it.

    The sums are the powers that the sites draw. All inputs count towards them, whether they are wanted or not.
    """
    (entry, part, share), problem, grid = case.load_shares(), case.problem, case.grid
    loads, sources = len(profiles.load_ids), len(grid.sources.ids)
    devices = np.arange((len(wanted) - sources) // 2 - loads)  # a stand-in for a site has no inputs
    load, by, first = profiles.load_of_part[part], share / case.base_kva, len(load_powers(problem))
    of_sources, per_kva = len(grid.devices.ids) + np.arange(sources), case.units.live[devices] / case.base_kva
    node = problem.unit_node[of_sources]
    is_held = case.units.live[of_sources] & source_nodes(problem)[node]
    per_pu = np.where(is_held, np.nan_to_num(point.variables[node, 0] / grid.source_voltages()), 0.0)

    row = np.concatenate((load, loads + load, 2 * loads + np.arange(2 * len(devices) + sources)))
    target = np.concatenate((entry, entry, first + devices, first + devices, first + len(point.power) + of_sources))
    shares = profiles.share_of_part[part]
    effect = np.concatenate((by * shares.real, 1j * by * shares.imag, per_kva, 1j * per_kva, per_pu))
    kept = wanted[row] & (effect != 0)
    if grid.sites:
        site = np.concatenate((*[grid.sites.of_load[part]] * 2, *[grid.sites.of_device] * 2))
        signs, first_sum = np.where(row[: len(site)] < 2 * loads, 1, -1), first + 2 * len(point.power)
        row, target = np.append(row, row[: len(site)]), np.append(target, first_sum + site)
        kept, effect = np.append(kept, site != NO_SITE), np.append(effect, signs * effect[: len(site)])
    return from_entries(len(wanted), row[kept], target[kept], effect[kept])


def as_change(case: Case, inputs: Inputs, change: Floats) -> Change:
    """Return the change that moves the case's loads and source voltages by this much."""
    profiles, of_sources = inputs.profiles, inputs.of_sources(change)
    by_part, shares = inputs.of_loads(change)[profiles.load_of_part], profiles.share_of_part
    load_kva = case.grid.demand().power + by_part.real * shares.real + 1j * by_part.imag * shares.imag
    voltages = case.grid.source_voltages() + of_sources[_leading_sources(case)] if of_sources.any() else None
    return Change(load_kva=load_kva, source_vm_pu=voltages)
