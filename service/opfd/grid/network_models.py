"""Chooses the network model for a grid. No other module makes that choice."""

from typing import Any

from opfd.grid.balanced.case import NetworkCase
from opfd.grid.balanced.description import describe_network
from opfd.grid.balanced.network import Network
from opfd.grid.case import Case
from opfd.grid.description import described_sites, described_switchables, described_taps
from opfd.grid.model import Grid


def build_case(grid: Grid, like: Case | None = None) -> Case:
    """Make a grid ready to solve, reusing the parts of an earlier case that are still valid. Raises InputError."""
    model: type[Case] = NetworkCase
    if not isinstance(grid, Network):
        from opfd.grid.unbalanced.case import FeederCase  # late, so that balanced grids need not load SciPy

        model = FeederCase
    return model.of(grid, like if isinstance(like, model) else None)


def describe(grid: Any) -> dict[str, Any]:
    """Describe a grid for drawing, as schemas.description.Description does. Raises InputError."""
    if isinstance(grid, Network):
        described = describe_network(grid)
    else:
        from opfd.grid.unbalanced.description import describe_feeder

        described = describe_feeder(grid)
    optional = {
        "taps": described.pop("taps", []) + described_taps(grid),
        "switchables": described_switchables(grid),
        "sites": described_sites(grid),
    }
    described |= {table: rows for table, rows in optional.items() if rows}
    for table, names in grid.names.items():
        for row in described.get(table, ()):
            if row.get("id") in names:
                row["name"] = names[row["id"]]
    if grid.names.get("switches"):
        described["switch_names"] = grid.names["switches"]
    return {"network_id": grid.network_id, "format": grid.format} | described
