"""Loads posted bytes in any format as a grid, or converts them to a snapshot."""

from collections.abc import Collection, Iterable
from typing import Any

from opfd.formats.controls import bank_warnings, option_warnings
from opfd.formats.declaration import all_formats
from opfd.formats.detect import detect_format
from opfd.formats.snapshot.writer.document import write_snapshot
from opfd.formats.text.line_breaks import suspecting_lost_line_breaks
from opfd.formats.text.packing import unpack
from opfd.grid.balanced.network import Buses, Network
from opfd.grid.bands import refuse_empty_bands, replaced_band
from opfd.grid.model import Grid
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice


def load_network(body: bytes, options: ReadOptions) -> Grid:
    """Read a grid in any format. Raises InputError."""
    body = unpack(body)
    with suspecting_lost_line_breaks(body):
        network = all_formats()[choose_format(body, options)].read(body, options)
    network.warnings += option_warnings(network, options)
    # A snapshot's tables replace the band themselves, because a measurement post does not come this way.
    if options.band == "replaced" and isinstance(network, Network) and network.format != "snapshot":
        _replace_band(network.buses, options)
    for name, bounds in zip(("v_min_pu", "v_max_pu"), _voltage_limits(network), strict=False):
        if (value := getattr(options, name)) is not None and value not in bounds:
            message = f"{name} has no effect: the file sets that limit for every bus."
            message += " To override it, use band=replaced." if options.band == "file" else ""
            network.warnings.append(Notice(code="ignored_option", message=message))
    return network


def _voltage_limits(grid: Grid) -> Iterable[Collection[float]]:
    """Return the lower and then the upper voltage limits, or nothing if the options override those of the file."""
    if isinstance(grid, Network):
        return grid.buses.v_min, grid.buses.v_max
    if not isinstance(grid, Feeder) or grid.format == "opendss":
        return ()
    places = grid.device_connections + [load.at for load in grid.loads]
    return zip(*(bus.band for bus in grid.buses), *(place.band for place in places), strict=True)


def _replace_band(buses: Buses, options: ReadOptions) -> None:
    """Give the file's buses the options' voltage limits in place of their own. Raises InputError."""
    own = slice(len(buses.ids))
    buses.v_min[own], buses.v_max[own] = replaced_band(buses.v_min[own], buses.v_max[own], options.band_replacement)
    refuse_empty_bands(buses)


def convert(body: bytes, options: ReadOptions) -> tuple[dict[str, Any], list[Notice]]:
    """Return the file as a snapshot, with a warning wherever the two differ in meaning. Raises InputError."""
    network = load_network(body, options)
    if network.format == "snapshot":
        raise InputError(422, "This is a snapshot already. Give a file of another tool.")
    document, warnings = write_snapshot(network)
    origin = network.positive_sequence if isinstance(network, Feeder) else None
    return document, warnings + bank_warnings(origin or network, document)


def choose_format(body: bytes, options: ReadOptions) -> str:
    """Return the name of the format to read `body` as. Raises InputError for an option that it does not take."""
    name = detect_format(body) if options.format == "auto" else options.format
    formats = all_formats()
    given = {
        "control=sgens": options.control == "sgens",
        "master": options.master is not None,
        "storage=devices": options.storage == "devices",
        "shapes": options.shapes != "ignored",
    }
    for option, is_given in given.items():
        if is_given and option not in formats[name].options:
            takers = " and ".join(dict.fromkeys(other.title for other in formats.values() if option in other.options))
            advice = formats[name].advice.get(option, "Leave it out.")
            raise InputError(422, f"{option} is for {takers}, and this is read as {name}. {advice}")
    return name
