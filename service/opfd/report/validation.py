"""What a validation answers about input that can be solved."""

from typing import Any

import numpy as np

from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit
from opfd.grid.topology import DEAD
from opfd.solver.graph import components
from opfd.solver.problem import FROM, TO


def build_validation(network: Network, grid: PerUnit) -> dict[str, Any]:
    """As schemas.result.Validation."""
    island, ids = grid.topology.island, network.buses.ids
    count = int(island.max()) + 1
    # A tree has one branch fewer than it has busbars, which are the buses that closed switches join.
    busbar = components(len(island), network.couplings)
    ends = network.branches.ends[network.branches.in_service]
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
                "energised": bool(grid.topology.node[bus] != DEAD),
                "meshed": bool(meshed[label]),
            }
            for label, bus, size in zip(labels.tolist(), first.tolist(), sizes.tolist(), strict=True)
        ],
        "warnings": [notice.model_dump() for notice in grid.warnings],
    }
