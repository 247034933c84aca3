"""pandapower nets for tests, and their files."""

import copy
import functools
import json

import pandapower as pp

from opfd.pipeline import solve
from opfd.schemas.options import Options

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


@functools.cache
def _feeder():
    net = pp.create_empty_network(name="feeder")
    pp.create_bus(net, 110, index=7, geodata=(1.5, 2.5))
    pp.create_buses(net, 4, 20, index=[1, 2, 3, 4])
    pp.create_ext_grid(net, 7, vm_pu=1.02, va_degree=10)
    pp.create_transformer(net, 7, 1, "25 MVA 110/20 kV")
    for start in (1, 2, 3):
        pp.create_line(net, start, start + 1, 3, CABLE)
    pp.create_loads(net, [2, 4], p_mw=[2, 1.5], q_mvar=[0.5, 0.4])
    pp.create_sgen(net, 4, 1, q_mvar=0.1, sn_mva=1.2)
    return net


def feeder():
    """Bus 7 at 110 kV, a transformer, and cables through buses 1 to 4 at 20 kV."""
    return copy.deepcopy(_feeder())


def saved(net):
    return pp.to_json(net).encode()


def solved(net, **options):
    return solve(saved(net), Options(**options)).result


def put(table, row, **cells):
    for column, value in cells.items():
        table.loc[row, column] = value


def tables_of(net):
    """Each table of the file that has rows, as plain data: columns, index and data."""
    entries = json.loads(saved(net))["_object"]
    frames = {name: entry for name, entry in entries.items() if isinstance(entry, dict) and "orient" in entry}
    tables = {name: json.loads(frame["_object"]) for name, frame in frames.items()}
    return {name: table for name, table in tables.items() if table["data"] and not name.startswith("res_")}


def file_of(tables, **entries):
    frame = {"_module": "pandas.core.frame", "_class": "DataFrame", "orient": "split"}
    content = {name: frame | {"_object": json.dumps(table)} for name, table in tables.items()} | entries
    return {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": content}
