"""The grid model as a description for drawing."""

from typing import Any

from opfd.grid.network import Network
from opfd.grid.unbalanced.feeder import Feeder
from opfd.report.balanced.describe import describe_network
from opfd.report.element_rows import Table
from opfd.report.unbalanced.describe import describe_feeder, settled_taps


def describe(network: Network | Feeder) -> dict[str, Any]:
    """As schemas.description.Description, in plain Python values."""
    described = describe_feeder(network) if isinstance(network, Feeder) else describe_network(network)
    return described | {"taps": taps} if (taps := _taps(network)) else described


def _taps(network: Network | Feeder) -> Table:
    settled = settled_taps(network) if isinstance(network, Feeder) and network.taps else []
    return settled + [
        {"id": one.id, "tap_min": int(one.lowest), "tap_max": int(one.highest), "posted": float(one.posted)}
        for one in network.tap_changers
    ]
