"""What a validation answers about input that can be solved."""

from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Flags, Indices
from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit
from opfd.grid.topology import DEAD
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.result import Notice
from opfd.solver.graph import components
from opfd.solver.problem import FROM, TO


class Wiring(NamedTuple):
    ids: list[str]
    couplings: Indices  # closed switches
    ends: Indices  # of the branches in service
    energised: Flags  # by bus, with the inner points


def wiring_of_network(network: Network, grid: PerUnit) -> Wiring:
    ends = network.branches.ends[network.branches.in_service]
    return Wiring(network.buses.ids, network.couplings, ends, grid.topology.node != DEAD)


def wiring_of_feeder(feeder: Feeder, energised: Flags) -> Wiring:
    """The single-phase elements of one bank, between the same two buses, close no loop."""
    closed = [line for line in feeder.lines if line.in_service and all(len(e.open) < len(e.nodes) for e in line.ends)]
    pairs = [(line.ends[0].bus, line.ends[1].bus) for line in closed]
    pairs += [(one.windings[0].bus, w.bus) for one in feeder.transformers if one.in_service for w in one.windings]
    ends = np.unique(np.sort(np.array(pairs, np.int64).reshape(-1, 2)), axis=0)
    return Wiring([bus.id for bus in feeder.buses], np.empty((0, 2), np.int64), ends, energised)


def build_validation(network: Network | Feeder, warnings: list[Notice], wiring: Wiring) -> dict[str, Any]:
    """As schemas.result.Validation."""
    ids, couplings, ends, energised = wiring
    island = components(len(energised), np.concatenate((couplings, ends)))
    count = int(island.max()) + 1
    # A tree has one branch fewer than it has busbars, which are the buses that closed switches join.
    busbar = components(len(island), couplings)
    ends = ends[busbar[ends[:, FROM]] != busbar[ends[:, TO]]]
    busbars = np.bincount(island[np.unique(busbar, return_index=True)[1]], minlength=count)
    meshed = np.bincount(island[ends[:, FROM]], minlength=count) >= busbars
    labels, first, sizes = np.unique(island[: len(ids)], return_index=True, return_counts=True)
    return {
        "network_id": network.network_id,
        "format": network.format,
        "counts": network.counts,
        "islands": [
            {
                "first_bus": ids[bus],
                "buses": size,
                "energised": bool(energised[bus]),
                "meshed": bool(meshed[label]),
            }
            for label, bus, size in zip(labels.tolist(), first.tolist(), sizes.tolist(), strict=True)
        ],
        "warnings": [notice.model_dump() for notice in warnings],
    }
