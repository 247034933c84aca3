"""A converted file solves to the same result, or the conversion names what stands in the way."""

import json

import pandapower as pp
import pytest

from opfd.formats.load import convert
from opfd.pipeline import solve
from opfd.schemas.options import Options, ReadOptions
from opfd.schemas.problem import InputError
from tests.support.matpower_cases import MATPOWER, THREE_BUSES, changed
from tests.support.pandapower_nets import CABLE, feeder, put, saved, with_three_windings

HELD = "mpc.bus(1, 12:13) = 1.02; mpc.gencost(:, 7) = 0;"


def round_trip(body, **options):
    snapshot, warnings = convert(body, ReadOptions(**options))
    got = solve(json.dumps(snapshot, allow_nan=False).encode(), Options()).result
    want = solve(body, Options(**options)).result
    assert got["status"] == want["status"] == "optimal"
    assert got["welfare"] == pytest.approx(want["welfare"], rel=1e-5)
    for ours, theirs in zip(got["buses"], want["buses"], strict=False):
        assert (ours["id"], ours["vm_pu"]) == (theirs["id"], pytest.approx(theirs["vm_pu"], abs=1e-4))
        assert ours["va_deg"] == pytest.approx(theirs["va_deg"], abs=1e-2)
    return snapshot, {warning.code for warning in warnings}


def test_a_distribution_case_is_written_in_ohms_and_kw():
    snapshot, codes = round_trip((MATPOWER / "data" / "case33bw.m").read_bytes())
    assert snapshot["lines"][0] == {"id": "1", "from_bus": "1", "to_bus": "2", "r_ohm": 0.0922, "x_ohm": 0.047}
    assert (snapshot["lines"][-1]["r_ohm"], snapshot["lines"][-1]["in_service"]) == (0.5, False)
    assert snapshot["loads"][0] == {"id": "2", "bus": "2", "p_kw": 100, "q_kvar": 60}
    assert snapshot["sources"][0]["price"] == 0.02
    assert codes == {"role_changed"}


@pytest.mark.parametrize(
    ("statements", "code"),
    [
        ("", "limit_as_current"),
        ("mpc.gencost(1, 5) = 0;", "role_changed"),
        ("mpc.bus(:, 10) = 0;", "level_assumed"),
        ("mpc.branch(2, 5) = 0.05;", "admittance_as_shunts"),
        ("mpc.branch(3, [1 2 9]) = [30 20 1.03];", "limit_as_current"),
        ("mpc.bus(1:2, 2) = [2; 3]; mpc.bus(2, 12:13) = 1.02;", "limit_as_current"),
        ("mpc.gen(2, [4 5 9]) = [Inf -Inf Inf];", "limit_as_current"),
    ],
)
def test_a_matpower_case_round_trips(statements, code):
    assert code in round_trip(changed(HELD + statements).encode())[1]


def test_a_free_reference_voltage_and_a_constant_cost_are_warned_of():
    snapshot, warnings = convert(THREE_BUSES.encode(), ReadOptions())
    assert snapshot["sources"][0]["vm_pu"] == 1.02
    assert {"voltage_held", "constant_cost"} <= {warning.code for warning in warnings}


def test_each_obstacle_is_named():
    statements = (
        "mpc.branch(1, 12:13) = [-30 30]; mpc.branch(2, 4) = -0.01; mpc.gen(1, 11:16) = [0 150 -80 80 -20 20];"
        "mpc.gencost(2, 1:10) = [1 0 0 3 0 0 40 700 80 1600]; mpc.gencost(3:4, 1:6) = [2 0 0 2 1 0; 2 0 0 2 0 0];"
    )
    with pytest.raises(InputError) as caught:
        convert(changed(statements).encode(), ReadOptions())
    for words in ("angle", "negative or no impedance", "capability curve", "piecewise-linear", "reactive power"):
        assert sum(words in fault.message for fault in caught.value.faults) == 1


def test_a_snapshot_is_not_converted():
    snapshot = convert(THREE_BUSES.encode(), ReadOptions())[0]
    with pytest.raises(InputError, match="snapshot already"):
        convert(json.dumps(snapshot).encode(), ReadOptions())


@pytest.mark.parametrize("control", ["file", "sgens"])
@pytest.mark.parametrize("tap_side", ["hv", "lv"])
def test_a_pandapower_file_keeps_its_elements(control, tap_side):
    net = feeder()
    put(net.trafo, 0, tap_pos=2, tap_side=tap_side)
    put(net.sgen, 0, scaling=12.0 if control == "sgens" else 1.0)
    pp.create_switch(net, 4, pp.create_line(net, 1, 4, 5, CABLE), "l", closed=False)
    pp.create_switches(net, [2, 2], [4, pp.create_bus(net, 20)], "b", closed=[False, True])
    pp.create_shunt(net, 3, -0.2)
    snapshot, _ = round_trip(saved(net), control=control)
    nameplate = {"sn_kva": 25000, "vn_hv_kv": 110, "vn_lv_kv": 20, "vk_percent": 12, "vkr_percent": 0.41, "pfe_kw": 14}
    nameplate |= {"i0_percent": 0.07, "shift_deg": 150, "tap_pos": 2, "tap_step_percent": 1.5}
    assert {name: snapshot["transformers"][0][name] for name in nameplate} == pytest.approx(nameplate)
    assert snapshot["lines"][3]["open_end"] == "to"
    assert [switch["closed"] for switch in snapshot["switches"]] == [False, True]
    assert [load["id"] for load in snapshot["loads"]][:2] == ["load 0", "load 1"]
    assert len(snapshot["buses"]) == 6


@pytest.mark.parametrize(
    ("cells", "want"),
    [
        ({"tap_neutral": 10, "tap_pos": 12, "tap_min": 1, "tap_max": 17}, [2, -9, 7]),
        ({"tap_min": 4, "tap_max": -3}, [0, -3, 4]),
        ({"tap_min": None, "tap_max": 1e9}, [0, None, None]),
    ],
)
def test_a_taps_range_counts_from_neutral(cells, want):
    net = with_three_windings(tap_side="mv", vkr_hv_percent=0.3, vkr_mv_percent=0.3, vkr_lv_percent=0.3)
    put(net.trafo3w, 0, vk_mv_percent=10.4)
    put(net.trafo, 0, **cells)
    pp.set_user_pf_options(net, trafo_model="pi", trafo3w_losses="star")
    rows = round_trip(saved(net))[0]["transformers"]
    taps = {row["id"]: [row.get(name) for name in ("tap_pos", "tap_min", "tap_max")] for row in rows}
    assert (taps["0"], taps["trafo3w 0 mv"], taps["trafo3w 0 hv"]) == (want, [3, -10, 10], [0, None, None])


def test_inner_points_and_held_voltages_become_buses_and_bands():
    net = feeder()
    low = pp.create_bus(net, 10)
    pp.create_transformer3w(net, 7, pp.create_bus(net, 20), low, "63/25/38 MVA 110/20/10 kV")
    put(net.trafo3w, 0, vkr_hv_percent=0.3, vkr_mv_percent=0.3, vkr_lv_percent=0.3, tap_pos=2)
    pp.create_load(net, low, 9)
    pp.create_switch(net, 1, pp.create_transformer(net, 7, 1, "40 MVA 110/20 kV"), "t", closed=False)
    pp.create_xward(net, 2, 0.3, 0.1, 0.5, -0.4, 1, 8, 1.01)
    pp.create_gen(net, 4, 1, vm_pu=1.01)
    snapshot, _ = round_trip(saved(net))
    inner = [bus["id"] for bus in snapshot["buses"][len(net.bus) :]]
    assert sorted(inner) == ["inside trafo3w 0", "inside transformer 1", "inside xward 0"]
