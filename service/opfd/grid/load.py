"""Posted bytes, in any format, to the model of the grid."""

from opfd.grid.from_matpower import network_from_matpower
from opfd.grid.from_pandapower import network_from_pandapower
from opfd.grid.from_snapshot import network_from_snapshot
from opfd.grid.network import Network, compact
from opfd.readers.detect import Format, detect_format
from opfd.readers.snapshot import read_snapshot
from opfd.readers.text import unpack
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError


def load_network(body: bytes, options: ReadOptions) -> Network:
    """Raises InputError."""
    body = unpack(body)
    found = choose_format(body, options)
    if found == "matpower":
        return compact(network_from_matpower(body, options))
    if found == "pandapower":
        return compact(network_from_pandapower(body, options))
    return network_from_snapshot(read_snapshot(body))


def choose_format(body: bytes, options: ReadOptions) -> Format:
    found = detect_format(body) if options.format == "auto" else options.format
    if options.control == "sgens" and found != "pandapower":
        raise InputError(422, f"control=sgens is for pandapower files, and this is read as {found}. Leave it out.")
    return found
