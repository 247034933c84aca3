"""Builds the answer to a validation request, for input that has no errors."""

from typing import Any

import numpy as np

from opfd.grid.case import Case
from opfd.solver.graph import components
from opfd.solver.problem import FROM, TO


def build_validation(case: Case) -> dict[str, Any]:
    """Count a grid's elements and list its islands, as schemas.result.Validation describes."""
    grid, energised, connections = case.grid, case.energised_buses(), case.grid.connections()
    ids, couplings, ends, island = (
        connections.bus_ids,
        connections.couplings,
        connections.branches,
        connections.islands(),
    )
    count = int(island.max()) + 1
    # A tree has one branch fewer than it has busbars, which are the buses that closed switches join.
    busbar = components(len(island), couplings)
    ends = ends[busbar[ends[:, FROM]] != busbar[ends[:, TO]]]
    busbars = np.bincount(island[np.unique(busbar, return_index=True)[1]], minlength=count)
    meshed = np.bincount(island[ends[:, FROM]], minlength=count) >= busbars
    labels, first, sizes = np.unique(island[: len(ids)], return_index=True, return_counts=True)
    return {
        "network_id": grid.network_id,
        "format": grid.format,
        "counts": grid.counts | ({"sites": len(grid.sites.ids)} if grid.sites else {}),
        "islands": [
            {
                "first_bus": ids[bus],
                "buses": size,
                "energised": bool(energised[bus]),
                "meshed": bool(meshed[label]),
            }
            for label, bus, size in zip(labels.tolist(), first.tolist(), sizes.tolist(), strict=True)
        ],
        "warnings": [notice.model_dump() for notice in case.warnings],
    }
