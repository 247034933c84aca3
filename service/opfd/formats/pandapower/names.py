"""The names of a pandapower file's elements, which it keeps in the column `name`."""

from opfd.formats.pandapower.net import Net
from opfd.grid.balanced.network import Network
from opfd.grid.model import Names


def read_names(net: Net, network: Network) -> Names:
    """Return the names. An id is a table and an index, as in `sgen 3` or `trafo3w 0 hv`, or only an index."""
    branches = list(zip(network.branches.ids, network.branches.is_transformer.tolist(), strict=True))
    tables = {  # the ids, and the file's table of those that are only an index
        "buses": (network.buses.ids, "bus"),
        "lines": ([key for key, is_transformer in branches if not is_transformer], "line"),
        "transformers": ([key for key, is_transformer in branches if is_transformer], "trafo"),
        "switches": (network.switches.ids, "switch"),
        "sources": (network.sources.ids, "ext_grid"),
        "devices": (network.devices.ids, "gen"),
        "shunts": ([bank.id for bank in network.held_banks], "shunt"),
    }
    of_frame: dict[str, dict[str, str]] = {}

    def name_of(key: str, usual: str) -> str | None:
        frame, index = key.split()[:2] if " " in key else (usual, key)
        if frame not in of_frame:
            cells = zip(net[frame].index, net[frame].cells("name"), strict=True)
            of_frame[frame] = {str(number): str(cell).strip() for number, cell in cells if type(cell) in (str, int)}
        return of_frame[frame].get(index)

    named = {
        table: {key: name for key in ids if (name := name_of(key, usual)) and name != key}
        for table, (ids, usual) in tables.items()
    }
    return {table: names for table, names in named.items() if names}
