"""Connects the loads and devices of a pandapower net to the phases of their buses."""

import math
from itertools import compress

import numpy as np

from opfd.arrays import Flags
from opfd.formats.pandapower import asymmetric
from opfd.formats.pandapower.draft import Draft
from opfd.formats.pandapower.obstacles import Obstacles
from opfd.grid.balanced.network import Network
from opfd.grid.unbalanced.feeder import Connection, Feeder, Load, Pair
from opfd.grid.unbalanced.sequence_circuits import DELTA, EARTHED, WYE
from opfd.solver.graph import components


def connect_customers(draft: Draft, network: Network, feeder: Feeder, obstacles: Obstacles) -> None:
    """Give the feeder its loads, and the connections of its devices.

    Where no star point is earthed, an element on three phases is put in delta, which draws the same balanced power.
    """
    loads, devices = network.loads, feeder.devices
    ids, buses = loads.ids + devices.ids, np.concatenate((loads.bus, devices.bus))
    given, floats = _ports(draft), _unearthed(feeder)[buses]
    ports = [given.get(name, WYE) for name in ids]
    is_lone = np.array([own != WYE and own[0] in WYE for own in ports], np.bool_)
    reason = "These are connected from one phase to earth, but no star point on their side of a transformer is earthed"
    obstacles.add(reason, ids, floats & is_lone & np.concatenate((loads.in_service, devices.in_service)))
    places = []
    for bus, own, is_floating in zip(buses.tolist(), ports, floats.tolist(), strict=True):
        own = DELTA if is_floating and own == WYE else own
        kv = feeder.buses[bus].vn_kv / (math.sqrt(3) if own[0] in WYE else 1)
        places.append(Connection(bus, own, kv, feeder.buses[bus].band))
    rows = zip(loads.ids, places, loads.power.tolist(), loads.in_service.tolist(), strict=False)
    feeder.loads = [Load(name, at, kva, in_service=on) for name, at, kva, on in rows]
    feeder.device_connections = places[len(loads.ids) :]


def _ports(draft: Draft) -> dict[str, tuple[Pair, ...]]:
    """Return by id the pairs of nodes of the elements that may be on one phase or in delta."""
    ports: dict[str, tuple[Pair, ...]] = {}
    for frame in (draft.net["load"], draft.net["sgen"]):
        ports |= {name: DELTA for name, kind in zip(frame.ids, frame.words("type"), strict=True) if kind == "delta"}
    for frame in (draft.net[name] for name in asymmetric.TABLES):
        parts, kinds = asymmetric.read_parts(draft, frame), frame.words("type")
        for name, row, phases in zip(parts.ids, parts.row.tolist(), parts.phases.tolist(), strict=True):
            ports[name] = tuple(compress(DELTA if kinds[row] == "delta" else WYE, phases))
    return ports


def _unearthed(feeder: Feeder) -> Flags:
    """Mark the buses that a transformer feeds, and that no line joins to an ext_grid or to an earthed star point."""
    links = [(line.ends[0].bus, line.ends[1].bus) for line in feeder.lines if line.is_closed]
    earthed, fed = feeder.sources.bus[feeder.sources.in_service].tolist(), []
    for one in feeder.transformers:
        if one.in_service and one.sequences:
            fed += [winding.bus for winding in one.windings]
            earthed += compress(fed[-2:], (kind in EARTHED for kind in one.sequences.kinds))
    zone = components(len(feeder.buses), np.array(links, np.int64).reshape(-1, 2))
    return np.isin(zone, zone[fed]) & ~np.isin(zone, zone[earthed])
