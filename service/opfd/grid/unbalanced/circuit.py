"""A feeder's passive elements as sparse matrices, in volts and siemens.

A *conductor* is a numbered node of a bus. A *node* is one voltage: conductors that closed switches join, or an inner
point. The earth is the node after the last. A *pole* is a terminal, where a current enters an element. A *drop* is a
voltage across a part of an element, which drives a current through its admittance (see `primitives.py`).
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.unbalanced.feeder import EARTH, End, Feeder, Line
from opfd.grid.unbalanced.primitives import Primitive, limb_primitives, series_drop
from opfd.solver.graph import components
from opfd.solver.problem import NO_IMPEDANCE

# A line of zero impedance is given a drop of this share of its voltage at its greatest current, so that its current can
# be computed and reported.
IDEAL_LINE_DROP = 1e-8
_BUS = 32  # a conductor's key is its bus, shifted by this many bits, and its number

Sparse = Any  # a csr_array


class Poles(NamedTuple):
    """A table with a row for each terminal of each line, transformer and source impedance."""

    element: Indices  # the lines, then the transformers, then the sources
    side: Indices  # the end, or the winding
    number: Indices  # the number of its conductor at its bus
    node: Indices
    i_max_a: Floats
    rated_a: Floats  # what counts as 100% loading


class Drives(NamedTuple):
    """The conductors of the sources in service: the voltage of `node` is that of `star` plus `volts`."""

    source: Indices
    node: Indices
    star: Indices
    volts: Complexes


@dataclass(frozen=True, slots=True)
class Circuit:
    """The nodes of a feeder, and the matrices that give the currents into its poles from their voltages."""

    keys: Indices  # of the conductors, sorted by bus and then by number
    conductor_node: Indices  # the node of each conductor, followed by that of the earth
    base_volts: Floats  # by node: the highest rated voltage of a coil or source on its wire
    poles: Poles
    drop: Sparse  # (drops, poles)
    admittance: Sparse  # (drops, drops)
    is_series: Flags  # by drop
    drives: Drives
    paths: Indices  # (p, 2) the pairs of nodes that a conductor, a coil or a source joins
    is_tied: Flags  # by node, with the earth: whether a conducting path leads to a coil, a source or the earth

    @property
    def earth(self) -> int:
        return len(self.base_volts)

    @property
    def conductor_bus(self) -> Indices:
        return self.keys >> _BUS

    @property
    def conductor_number(self) -> Indices:
        return self.keys & ((1 << _BUS) - 1)

    def conductor_of(self, bus: Any, number: Any) -> Indices:
        return _rows(self.keys, bus, number)

    def node_of(self, bus: Any, number: Any) -> Indices:
        return self.conductor_node[self.conductor_of(bus, number)]

    def drop_by_node(self) -> Sparse:
        """Return the matrix that turns the voltages of the nodes into the drops. It has no column for the earth."""
        poles = len(self.poles.node)
        nodes = csr_array((np.ones(poles), self.poles.node, np.arange(poles + 1)), (poles, self.earth + 1))
        return self.drop @ nodes[:, : self.earth]


def build_circuit(feeder: Feeder) -> Circuit:
    """Build the circuit of the feeder's lines, transformers and sources that are in service."""
    draft = _Draft(_conductor_keys(feeder))
    first_source = len(feeder.lines) + len(feeder.transformers)
    lines = {row: line for row, line in enumerate(feeder.lines) if line.in_service}
    drives = []
    for row, source in enumerate(feeder.source_circuits):
        if feeder.sources.in_service[row]:
            end, count = End(source.bus, source.nodes), len(source.nodes)
            node, star = (draft.rows(*one[:2]) for one in (end, source.star or End(source.bus, (EARTH,) * count)))
            if source.impedance is not None and source.impedance.any():
                behind = Line("", (end._replace(open=tuple(range(count))), end), source.impedance)
                node = draft.add_lines([first_source + row], [behind])[0, :count]
            drives.append((np.full(count, row), node, star, 1e3 * source.vm_pu * source.kv.astype(np.complex128)))
            draft.rate(np.c_[node, star], 1e3 * source.vm_pu * np.abs(source.kv))
    for rows in _alike({row: len(line.ends[0].nodes) for row, line in lines.items()}):
        draft.add_lines(rows, [lines[row] for row in rows])
    working = {row: one for row, one in enumerate(feeder.transformers) if one.in_service}
    shapes = {row: (len(one.windings), len(one.windings[0].coils), one.sections) for row, one in working.items()}
    for rows in _alike(shapes):
        draft.add_transformers(feeder, rows)
    return draft.finished(Drives(*map(np.concatenate, zip(*drives, strict=True))), _most_va(feeder))


def _alike(shapes: dict[int, Any]) -> Iterator[list[int]]:
    """Group the rows that have the same shape, so that each group can be built as one array."""
    groups = defaultdict(list)
    for row, shape in shapes.items():
        groups[shape].append(row)
    return iter(groups.values())


def _conductor_keys(feeder: Feeder) -> Indices:
    """Return the sorted keys of all conductors that some element is connected to."""
    ends = [(bus, nodes) for line in feeder.lines for bus, nodes, _ in line.ends]
    ends += [(source.bus, source.nodes) for source in feeder.source_circuits]
    ends += [source.star[:2] for source in feeder.source_circuits if source.star]
    ends += [(winding.bus, coil) for one in feeder.transformers for winding in one.windings for coil in winding.coils]
    customers = chain((load.at for load in feeder.loads), feeder.device_connections)
    ends += [(at.bus, port) for at in customers for port in at.ports]
    buses, numbers = zip(*ends, strict=True)
    number = np.fromiter(chain.from_iterable(numbers), np.int64)
    keys: Indices = np.unique((np.repeat(buses, list(map(len, numbers))) << _BUS | number)[number != EARTH])
    return keys


def _rows(keys: Indices, bus: Any, number: Any) -> Indices:
    """Return the position of each conductor in `keys`. The earth comes after the last conductor."""
    bus, number = np.asarray(bus, np.int64), np.asarray(number, np.int64)
    return np.where(number == EARTH, len(keys), keys.searchsorted(bus << _BUS | number))


def _most_va(feeder: Feeder) -> float:
    """Return the most power that a branch could carry, in VA: the sum of all loads and device ratings."""
    ratings = feeder.devices.s_max[feeder.devices.s_max < np.inf]
    return 1e3 * (sum(abs(load.kva) for load in feeder.loads) + float(ratings.sum()) or 1.0)


class _Draft:
    """A circuit under construction.

    It numbers *points*: the conductors, the earth, and then the inner points. `finished` merges the points that closed
    switches join into nodes.
    """

    def __init__(self, keys: Indices) -> None:
        self.keys, self.point_count, self.pole_count = keys, len(keys) + 1, 0
        self.poles: list[Poles] = []
        self.sections: list[tuple[Indices, Primitive, bool]] = []  # the poles, their matrices, and whether in series
        self.ideal: list[Indices] = []  # the poles of the lines of zero impedance whose current must be computed
        none = np.empty((0, 2), np.int64)
        self.switches, self.wires, self.paths, self.rated = [none], [none], [none], [(none, np.empty(0))]

    def rows(self, bus: Any, number: Any) -> Indices:
        return _rows(self.keys, bus, number)

    def rate(self, pairs: Indices, volts: Floats) -> None:
        """Record that a coil or a source with this rated voltage lies between each pair of points."""
        self.rated.append((pairs, volts))
        self.paths.append(pairs)

    def add_lines(self, rows: list[int], lines: list[Line]) -> Indices:
        """Add lines that all have the same number of conductors. Return their points, those of the from end first."""
        count = len(lines[0].ends[0].nodes)
        bus = np.array([(line.ends[0].bus, line.ends[1].bus) for line in lines])
        number = np.array([line.ends[0].nodes + line.ends[1].nodes for line in lines])
        points = self.rows(bus.repeat(count, axis=1), number)
        for k, (near, far) in enumerate(line.ends for line in lines):
            if near.open or far.open:
                for column in (*near.open, *(count + conductor for conductor in far.open)):
                    points[k, column], self.point_count = self.point_count, self.point_count + 1
        pairs = np.stack((points[:, :count], points[:, count:]), axis=2)
        self.paths.append(pairs.reshape(-1, 2))
        self.wires.append(pairs[(bus[:, 0] != bus[:, 1]) | (number[:, :count] == number[:, count:]).all(axis=1)])

        limit, rated = np.array([(line.i_max_a, line.rated_a or line.i_max_a) for line in lines]).T
        impedance = np.array([line.impedance for line in lines], np.complex128)
        poles = self._new_poles(
            np.array(rows)[:, None], np.repeat((0, 1), count), number, points, limit[:, None], rated[:, None]
        )
        is_ideal = (abs(impedance) < NO_IMPEDANCE).all(axis=(1, 2))
        admittance = np.linalg.inv(impedance[~is_ideal]).astype(np.complex128)
        is_switch = is_ideal & (limit == np.inf) & ~np.array([line.is_listed for line in lines])
        self.switches.append(pairs[is_switch].reshape(-1, 2))
        self.ideal.append(
            np.c_[poles[:, :count].ravel(), poles[:, count:].ravel()][(is_ideal ^ is_switch).repeat(count)]
        )
        self.sections.append((poles[~is_ideal], Primitive(series_drop(count), admittance), True))
        if charged := [k for k, line in enumerate(lines) if line.shunt is not None]:
            halves = np.array([lines[k].shunt for k in charged]).repeat(2, axis=0) / 2
            self.sections.append((poles[charged].reshape(-1, count), Primitive(np.eye(count), halves), False))
        return points

    def add_transformers(self, feeder: Feeder, rows: list[int]) -> None:
        """Add transformers that all have the same numbers of windings, limbs and sections.

        The coils of a winding that meet at a node share a pole.
        """
        transformers = [feeder.transformers[row] for row in rows]
        number = np.array([[winding.coils for winding in one.windings] for one in transformers])
        each = [[(w.bus, w.kv, w.i_max_a, w.rated_a or w.i_max_a) for w in one.windings] for one in transformers]
        bus, kv, *amperes = np.array(each).T
        count, windings, limbs, _ = number.shape
        points = self.rows(bus.T[..., None, None], number)
        self.rate(points.reshape(-1, 2), 1e3 * kv.T.repeat(limbs))

        winding = np.arange(count * windings).repeat(2 * limbs)
        _, first, pole = np.unique(winding << _BUS | number.ravel(), return_index=True, return_inverse=True)
        begins = np.isin(np.arange(len(first)), pole[::2])
        element, side = len(feeder.lines) + np.array(rows)[winding[first] // windings], winding[first] % windings
        limits = (np.where(begins, column.T.ravel()[winding[first]], np.inf) for column in amperes)
        poles = self._new_poles(element, side, number.ravel()[first], points.ravel()[first], *limits)[pole]
        parts = transformers[0].sections
        by_part = poles.reshape(number.shape).swapaxes(1, 2).reshape(count * parts, -1)
        for (drop, admittance), is_series in zip(limb_primitives(transformers), (True, False), strict=True):
            self.sections.append((by_part, Primitive(drop.repeat(parts, 0), admittance.repeat(parts, 0)), is_series))

    def _new_poles(self, *columns: Any) -> Indices:
        """Add poles with these columns, which are broadcast together, and return their indices."""
        columns = np.broadcast_arrays(*columns)
        self.poles.append(Poles(*(column.ravel() for column in columns)))
        self.pole_count += columns[0].size
        return np.arange(self.pole_count - columns[0].size, self.pole_count).reshape(columns[0].shape)

    def finished(self, drives: Drives, most_va: float) -> Circuit:
        """Merge the points into nodes, give each line of zero impedance a tiny one, and return the circuit."""
        node = components(self.point_count, np.concatenate(self.switches))
        earth, was_earth = int(node.max()), node[len(self.keys)]
        node = np.where(node == was_earth, earth, node - (node > was_earth))
        none = Poles(*np.empty((4, 0), np.int64), *np.empty((2, 0)))
        poles = Poles(*map(np.concatenate, zip(none, *self.poles, strict=True)))
        poles, base = poles._replace(node=node[poles.node]), self._base_volts(node, earth)

        ideal = np.concatenate([np.empty((0, 2), np.int64), *self.ideal])
        volts = np.r_[base, 1.0][poles.node[ideal]].max(axis=1)
        siemens = np.minimum(poles.i_max_a[ideal[:, 0]], most_va / volts) / (IDEAL_LINE_DROP * volts)
        self.sections.append((ideal, Primitive(series_drop(1), siemens[:, None, None] * (0.8 - 0.6j)), True))
        paths = node[np.concatenate(self.paths)]
        group = components(earth + 1, paths)
        return Circuit(
            self.keys,
            node[: len(self.keys) + 1],
            base,
            poles,
            *_matrices(self.sections, self.pole_count),
            drives._replace(node=node[drives.node], star=node[drives.star]),
            paths,
            np.isin(group, group[np.r_[earth, node[np.concatenate([ends for ends, _ in self.rated])].ravel()]]),
        )

    def _base_volts(self, node: Indices, earth: int) -> Floats:
        """Return each node's base voltage: the highest rated voltage of a coil or source on its wire.

        A wire that touches no coil, such as a cable's screen, takes the highest base at its buses.
        """
        pairs = node[np.concatenate([wires.reshape(-1, 2) for wires in self.wires])]
        wire = components(earth + 1, pairs[(pairs != earth).all(axis=1)])
        base, at_bus = np.zeros(earth + 1), np.zeros((self.keys[-1] >> _BUS) + 1)
        for ends, volts in self.rated:
            np.maximum.at(base, wire[node[ends]], volts[:, None])
        own, bus = wire[node[: len(self.keys)]], self.keys >> _BUS
        base[wire[earth]], bare = 0.0, base[own] == 0
        np.maximum.at(at_bus, bus, base[own])
        np.maximum.at(base, own[bare], at_bus[bus[bare]])
        return np.where(base > 0, base, 1e3)[wire[:earth]]


def _matrices(sections: list[tuple[Indices, Primitive, bool]], pole_count: int) -> tuple[Sparse, Sparse, Flags]:
    """Assemble the primitives into one `drop` and one `admittance` matrix, and mark the drops that are in series."""
    drops, admittances, is_series, count = [], [], [], 0
    for poles, (drop, admittance), series in sections:
        elements, size, _ = admittance.shape
        rows = np.arange(count, count + elements * size).reshape(elements, size, 1)
        drops.append(np.broadcast_arrays(drop, rows, poles[:, None, :]))
        admittances.append(np.broadcast_arrays(admittance, rows, rows.swapaxes(1, 2)))
        is_series.append(np.full(rows.size, series))
        count += rows.size
    return _sparse(drops, (count, pole_count)), _sparse(admittances, (count, count)), np.concatenate(is_series)


def _sparse(parts: list[Any], shape: tuple[int, int]) -> Sparse:
    """Build a sparse matrix from parts of (values, rows, columns), leaving out the zeros."""
    kept = [(part, part[0] != 0) for part in parts]
    values, rows, columns = (np.concatenate([part[k][nonzero] for part, nonzero in kept]) for k in range(3))
    return csr_array((values, (rows, columns)), shape)
