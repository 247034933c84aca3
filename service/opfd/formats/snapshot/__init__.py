"""opfd's own format: `reader` → `columns` → `to_network`. It alone takes `measurements`, and has a `writer`."""

from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.grid.model import Grid
from opfd.schemas.options import ReadOptions


def read(body: bytes, options: ReadOptions) -> Grid:
    """Raises InputError."""
    return network_from_snapshot(read_snapshot(body, options), options)
