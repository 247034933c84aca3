"""How a snapshot is recognised and read."""

import re

from opfd.formats.declaration import Format
from opfd.formats.snapshot.names import SnapshotNames
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.grid.model import Grid
from opfd.schemas.options import ReadOptions


def read(body: bytes, options: ReadOptions) -> Grid:
    """Read a snapshot as a balanced or an unbalanced grid. Raises InputError."""
    tables = read_snapshot(body, options)
    grid = network_from_snapshot(tables, options)
    grid.names = SnapshotNames(tables)
    return grid


FORMAT = Format(
    title="snapshots",
    read=read,
    why_no_controls="a snapshot's devices follow their curves without it",
    why_no_taps="no transformer in service has tap_min, a higher tap_max and tap_step_percent, and is not tap_manual",
    recognises_bytes=re.compile(rb'\{\s*"(?:buses|network_id|timestamp)"').match,
)
