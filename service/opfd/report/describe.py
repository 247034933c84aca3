"""The grid model as a description for drawing."""

from typing import Any

from opfd.grid.network import Network
from opfd.grid.unbalanced.feeder import Feeder
from opfd.report.balanced.describe import describe_network
from opfd.report.unbalanced.describe import describe_feeder


def describe(network: Network | Feeder) -> dict[str, Any]:
    """As schemas.description.Description, in plain Python values."""
    return describe_feeder(network) if isinstance(network, Feeder) else describe_network(network)
