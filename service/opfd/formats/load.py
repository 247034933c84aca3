"""Posted bytes, in any format, to the model of the grid, or to a snapshot."""

from typing import Any

from opfd.formats import matpower, pandapower, snapshot
from opfd.formats.detect import Format, detect_format
from opfd.formats.snapshot.writer.document import write_snapshot
from opfd.formats.text.packing import unpack
from opfd.grid.network import Network
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice

_READERS = {"snapshot": snapshot.read, "matpower": matpower.read, "pandapower": pandapower.read}


def load_network(body: bytes, options: ReadOptions) -> Network:
    """Raises InputError."""
    body = unpack(body)
    return _READERS[choose_format(body, options)](body, options)


def convert(body: bytes, options: ReadOptions) -> tuple[dict[str, Any], list[Notice]]:
    """The file as a snapshot, and a warning wherever its meaning is not quite the file's. Raises InputError."""
    network = load_network(body, options)
    if network.format == "snapshot":
        raise InputError(422, "This is a snapshot already. Give a MATPOWER case or a pandapower file.")
    return write_snapshot(network)


def choose_format(body: bytes, options: ReadOptions) -> Format:
    found = detect_format(body) if options.format == "auto" else options.format
    if options.control == "sgens" and found != "pandapower":
        raise InputError(422, f"control=sgens is for pandapower files, and this is read as {found}. Leave it out.")
    return found
