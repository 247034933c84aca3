"""opfd's own format: `reader` → `columns` → `to_network`. It alone takes `measurements`, and has a `writer`."""

from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.grid.network import Network
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.options import ReadOptions


def read(body: bytes, options: ReadOptions) -> Network | Feeder:
    """Raises InputError."""
    return network_from_snapshot(read_snapshot(body, options), options)
