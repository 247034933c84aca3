"""pandapower's JSON files, read as data. The modules and classes that a file names are never looked up."""

from opfd.formats.pandapower.net import Net
from opfd.formats.pandapower.to_network import network_from_net
from opfd.formats.text.json.parse import parse_json
from opfd.grid.balanced.network import Network
from opfd.schemas.options import ReadOptions


def read(body: bytes, options: ReadOptions) -> Network:
    """Raises InputError."""
    return network_from_net(Net(parse_json(body, allow_nan=True)), options)
