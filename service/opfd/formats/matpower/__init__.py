"""MATPOWER case files, read as data: `matlab` → `case` → `to_network`."""

from opfd.formats.matpower.case import read_case
from opfd.formats.matpower.to_network import network_from_case
from opfd.formats.text.encodings import decode_text
from opfd.grid.network import Network, compact
from opfd.schemas.options import ReadOptions


def read(body: bytes, options: ReadOptions) -> Network:
    """No option bears on this format. Raises InputError."""
    return compact(network_from_case(read_case(decode_text(body))))
