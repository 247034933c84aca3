"""Small grids on which a solver is easily and confidently wrong."""

import json
import math

import pytest

from opfd import pipeline
from opfd.formats.load import load_network
from opfd.schemas.options import Options
from tests.support.grids import random_snapshot
from tests.support.replay import replay, setpoints_of
from tests.support.solving import solved, warnings_of


def grid(buses, sources=({"id": "grid", "bus": "a"},), **tables):
    rows = [{"vn_kv": 0.4} | (bus if isinstance(bus, dict) else {"id": bus}) for bus in buses]
    return {"buses": rows, "sources": list(sources)} | tables


def line(name, r_ohm=0.1, x_ohm=0.05, **more):
    return {"id": name, "from_bus": name[0], "to_bus": name[1], "r_ohm": r_ohm, "x_ohm": x_ohm} | more


def at(bus, name=None, **fields):
    return {"id": name or f"at-{bus}", "bus": bus} | fields


def test_no_power_flow_elsewhere_leaves_no_device_at_an_unchecked_setpoint():
    lines, devices = [line("ab", i_max_a=10), line("cd")], [at("b", s_max_kva=100)]
    result = solved(grid("abcd", [at("a"), at("c")], lines=lines, devices=devices, loads=[at("d", p_kw=2e4)]))
    assert (result["status"], result["violations"][0]["id"]) == ("infeasible", "d")
    assert setpoints_of(result) == {"at-b": (0, 0)}


@pytest.mark.parametrize("r_ohm", [1e-4, 1e-5, 1e-6])
def test_parallel_busbars_share_their_current_by_their_true_impedances(r_ohm):
    lines = [line("ab"), line("bc weak", r_ohm, 0, i_max_a=10), line("bc strong", r_ohm, 0, i_max_a=1000)]
    result = solved(grid("abc", lines=lines, devices=[at("c", s_max_kva=50)]))
    assert result["status"] == "optimal"
    assert [row["i_from_a"] for row in result["lines"]] == pytest.approx([20, 10, 10], rel=1e-4)


@pytest.mark.parametrize("i_max_a", [None, 400])
def test_sources_joined_by_a_zero_impedance_can_help_each_other(i_max_a):
    lines = [line("ab"), line("ac", 0, 0, i_max_a=i_max_a)]
    result = solved(grid("abc", [at("a", p_min_kw=0, p_max_kw=10), at("c")], lines=lines, loads=[at("b", p_kw=40)]))
    assert result["status"] == "optimal"
    assert result["sources"][1]["p_kw"] > 30


@pytest.mark.parametrize("options", [{}, {"max_iterations": 1}])
def test_sources_on_one_bus_share_evenly_within_their_ranges(options):
    sources = [at("a", "small", p_max_kw=10), at("a", "large")]
    snapshot = grid("ab", sources, lines=[line("ab")], loads=[at("b", p_kw=40)], devices=[at("b", s_max_kva=5)])
    result = solved(snapshot, **options)
    assert result["within_limits"]
    assert result["sources"][0]["p_kw"] == pytest.approx(10)
    assert 25 < result["sources"][1]["p_kw"] < 32


def test_a_cable_that_a_switch_bridges_keeps_its_limit():
    lines, switches = [line("ab"), line("bc", b_us=1e5, i_max_a=11.6)], [{"id": "s", "from_bus": "b", "to_bus": "c"}]
    result = solved(grid("abc", lines=lines, switches=switches, devices=[at("b", s_max_kva=50)]))
    assert result["status"] == "optimal"
    assert result["buses"][1]["vm_pu"] == pytest.approx(11.6 / (400 / math.sqrt(3) * 0.05), rel=1e-5)


def test_bands_that_only_touch_hold_no_voltage():
    buses = ["a", {"id": "b", "v_max_pu": 1}, {"id": "c", "v_min_pu": 1}]
    switches = [{"id": "s", "from_bus": "b", "to_bus": "c"}]
    result = solved(grid(buses, lines=[line("ab")], switches=switches, loads=[at("b", p_kw=10)]))
    assert [(row["id"], row["limit"]) for row in result["violations"]] == [("c", "v_min")]


@pytest.mark.parametrize(("beyond", "status"), [(2e-6, "optimal"), (4e-6, "optimal"), (7e-6, "infeasible")])
def test_a_limit_that_is_missed_by_a_hair(beyond, status):
    tables = {"lines": [line("ab")], "loads": [at("b", p_kw=50)]}
    vm_pu = solved(grid("ab", **tables))["buses"][1]["vm_pu"]
    result = solved(grid(["a", {"id": "b", "v_min_pu": vm_pu + beyond}], **tables))
    assert (result["status"], result["within_limits"]) == (status, status == "optimal")


def test_a_mistyped_rating_does_not_outlive_its_correction():
    warm = None
    for s_max_kva in (5e6, 5):
        tables = {"loads": [at("b", p_kw=25)], "devices": [at("b", s_max_kva=s_max_kva, p_max_kw=0)]}
        snapshot = grid("ab", [at("a", p_max_kw=20)], lines=[line("ab")], **tables)
        answer = pipeline.solve_network(load_network(json.dumps(snapshot).encode(), Options()), Options(), warm=warm)
        warm = answer.warm
    assert answer.result["status"] == "infeasible"


def test_an_optimum_beyond_voltage_collapse_is_not_given():
    snapshot = random_snapshot(383)  # its optimum has 81° across one cable, and a second power flow at 1.36 pu
    result = solved(snapshot)
    assert (result["status"], result["within_limits"]) == ("stalled", True)
    assert "voltage collapse" in warnings_of(result)["stalled"]
    assert replay(snapshot, setpoints_of(result)).worst < 1e-5
