"""pandapower nets for tests, and their files."""

import copy
import functools
import json

import numpy as np
import pandapower as pp
import pytest

from opfd.pipeline import solve
from opfd.schemas.options import Options

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"
QUIET = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore::DeprecationWarning", "ignore:invalid value:RuntimeWarning:pandapower.build_branch"
)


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


def with_three_windings(**cells):
    net = feeder()
    middle, low = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_transformer3w(net, 7, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_loads(net, [middle, low], p_mw=[12, 20], q_mvar=[3, 6])
    put(net.trafo3w, 0, vk_mv_percent=7.0, shift_lv_degree=150.0, tap_pos=3, **cells)
    return net


def saved(net):
    return pp.to_json(net).encode()


def solved(net, **options):
    return solve(saved(net), Options(**options)).result


def warned(result):
    return [warning["code"] for warning in result["warnings"]]


def assert_as_runpp(net, tolerance=1e-6, status="optimal"):
    result = solved(net)
    pp.runpp(net, numba=False)
    assert result["status"] == status
    assert [bus["id"] for bus in result["buses"]] == [str(number) for number in net.bus.index]
    magnitude, angle = (np.array([bus[key] for bus in result["buses"]], float) for key in ("vm_pu", "va_deg"))
    want = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    np.testing.assert_allclose(magnitude * np.exp(1j * np.radians(angle)), want, atol=tolerance)
    return result


def assert_as_runopp(net):
    result = solved(net)
    pp.runopp(net, numba=False, init="pf", PDIPM_COSTTOL=1e-9, PDIPM_GRADTOL=1e-8, PDIPM_COMPTOL=1e-8)
    assert result["status"] == "optimal"
    assert result["welfare"] == pytest.approx(-net.res_cost, rel=1e-4, abs=1e-4)
    for point in result["setpoints"]:
        kind, number, *end = point["id"].split()
        sign = -1 if kind in ("load", "storage", "dcline") else 1
        power = net[f"res_{kind}"]["_".join(["p", *end, "mw"])][int(number)]
        assert point["p_kw"] / 1e3 == pytest.approx(sign * power, abs=0.02)
    return result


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
