"""Posted bytes, in any format, to the model of the grid, or to a snapshot."""

from collections.abc import Callable
from typing import Any

from opfd.formats import matpower, pandapower, snapshot
from opfd.formats.controls import tap_warnings
from opfd.formats.detect import Format, detect_format
from opfd.formats.opendss import reader as opendss
from opfd.formats.snapshot.writer.document import write_snapshot
from opfd.formats.text.packing import unpack
from opfd.grid.balanced.network import Network
from opfd.grid.model import Grid
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice

_READERS: dict[Format, Callable[[bytes, ReadOptions], Grid]] = {
    "snapshot": snapshot.read,
    "matpower": matpower.read,
    "pandapower": pandapower.read,
    "opendss": opendss.read,
}


def load_network(body: bytes, options: ReadOptions) -> Grid:
    """Raises InputError."""
    body = unpack(body)
    network = _READERS[choose_format(body, options)](body, options)
    network.warnings += tap_warnings(network, options)
    if isinstance(network, Network):
        for name, bounds in (("v_min_pu", network.buses.v_min), ("v_max_pu", network.buses.v_max)):
            if (value := getattr(options, name)) is not None and value not in bounds:
                message = f"{name} has no effect: the file sets that limit for every bus."
                network.warnings.append(Notice(code="ignored_option", message=message))
    return network


def convert(body: bytes, options: ReadOptions) -> tuple[dict[str, Any], list[Notice]]:
    """The file as a snapshot, and a warning wherever its meaning is not quite the file's. Raises InputError."""
    network = load_network(body, options)
    if network.format == "snapshot":
        raise InputError(422, "This is a snapshot already. Give a MATPOWER, pandapower or OpenDSS file.")
    return write_snapshot(network)


def choose_format(body: bytes, options: ReadOptions) -> Format:
    found = detect_format(body) if options.format == "auto" else options.format
    if options.control == "sgens" and found not in ("pandapower", "opendss"):
        message = f"control=sgens is for pandapower files and OpenDSS, and this is read as {found}. Leave it out."
        raise InputError(422, message)
    if options.master and found != "opendss":
        raise InputError(422, f"master is for OpenDSS, and this is read as {found}. Leave it out.")
    if options.storage == "devices" and found != "opendss":
        advice = "Mark its storage as controllable." if found == "pandapower" else "Leave it out."
        raise InputError(422, f"storage=devices is for OpenDSS, and this is read as {found}. {advice}")
    return found
