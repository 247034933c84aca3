"""Small grids on which a solver is easily and confidently wrong."""

import itertools
import json
import math

import pandapower
import pytest

from opfd import pipeline
from opfd.formats.load import load_network
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from tests.support.grids import random_snapshot
from tests.support.replay import replay, setpoints_of
from tests.support.solving import purposes, solved, warnings_of


def grid(buses, sources=({"id": "grid", "bus": "a"},), **tables):
    rows = [{"vn_kv": 0.4} | (bus if isinstance(bus, dict) else {"id": bus}) for bus in buses]
    return {"buses": rows, "sources": list(sources)} | tables


def line(name, r_ohm=0.1, x_ohm=0.05, **more):
    return {"id": name, "from_bus": name[0], "to_bus": name[1], "r_ohm": r_ohm, "x_ohm": x_ohm} | more


def at(bus, name=None, **fields):
    return {"id": name or f"at-{bus}", "bus": bus} | fields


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


def machines_far_from_the_grid(kind):
    """A load 200 km out, fed by the generator beyond it. At constant P and Q the optimum is the lower solution."""
    net = pandapower.create_empty_network()
    grid, town, plant = pandapower.create_buses(net, 3, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pandapower.create_lines_from_parameters(net, [grid, town], [town, plant], [220, 110], 0.1, 0.4, 9, 1)
    pandapower.create_load(net, town, 140, 10)
    pandapower.create_poly_cost(net, pandapower.create_ext_grid(net, grid, min_p_mw=0, max_p_mw=20), "ext_grid", 50)
    limits = {"controllable": True, "min_p_mw": 0, "min_q_mvar": -100, "max_q_mvar": 100}
    for bus, most, price in ((plant, 200, 20), (town, 10, 90)):
        row = getattr(pandapower, f"create_{kind}")(net, bus, most / 2, max_p_mw=most, **limits)
        pandapower.create_poly_cost(net, row, kind, price)
    return net


def test_machines_that_regulate_their_voltage_keep_an_optimum_that_inverters_would_lose():
    net = machines_far_from_the_grid("gen")
    result = solved(pandapower.to_json(net).encode())
    pandapower.runopp(net, numba=False)
    assert (result["status"], result["welfare"]) == ("optimal", pytest.approx(-net.res_cost, rel=1e-4))

    at_constant_power = solved(pandapower.to_json(machines_far_from_the_grid("sgen")).encode())
    assert "voltage collapse" in warnings_of(at_constant_power)["stalled"]


@pytest.mark.parametrize("formulation", ["bus", "line_end"])
@pytest.mark.parametrize("p_min_kw", [0, 21.5])
@pytest.mark.parametrize("reactive", [{}, {"pf_min": 0.8}, {"q_min_kvar": -20, "q_max_kvar": 20}])
def test_no_solve_rests_on_the_saddle_at_q_zero(formulation, p_min_kw, reactive):
    """With no reactance, Q of either sign burns power alike. At Q = 0, the cap allows 21 kW."""
    device = at("b", s_max_kva=40, p_min_kw=p_min_kw, **reactive)
    snapshot = grid("ab", [at("a", p_min_kw=-20)], lines=[line("ab", 0.4, 0)], devices=[device])
    result = solved(snapshot, formulation=formulation)
    (p, q), cap = setpoints_of(result)["at-b"], 20
    assert result["status"] == "optimal"
    assert abs(q) == pytest.approx(reactive.get("q_max_kvar", 0.75 * p if reactive else math.sqrt(40**2 - p**2)), 1e-4)
    assert p == pytest.approx(cap + 0.4 * (cap**2 + q**2) / 160, 1e-5)


@pytest.mark.parametrize("pf_min", [0.9, None])
@pytest.mark.parametrize(("limit", "load"), [(2, 2.29), (2, 2.001), (2, 1.999), (0, 0.29)])
def test_a_sources_limit_is_held_to_its_own_size_beside_a_huge_device(limit, load, pf_min):
    tables = {"loads": [at("b", p_kw=load)], "devices": [at("b", s_max_kva=1e5, p_max_kw=0, pf_min=pf_min)]}
    result = solved(grid("ab", [at("a", p_max_kw=limit)], lines=[line("ab", 1e-3, 1e-3)], **tables))
    assert (result["status"], result["within_limits"]) == (("optimal", True) if load < limit else ("infeasible", False))
    assert result["sources"][0]["p_kw"] == pytest.approx(load, abs=1e-3)


@pytest.mark.parametrize(("ohm", "mva", "bid"), list(itertools.product((0, 0.004), (60, 170), (50, 500, 1e5))))
def test_a_dispatchable_load_with_no_fixed_load_beside_it_fills_a_congested_line(ohm, mva, bid):
    buses = "; ".join(f"{bus} {kind} 0 0 0 0 1 1 0 110 1 1.05 0.95" for bus, kind in ((1, 3), (2, 2), (3, 1)))
    ends = ((1, 2, 0), (1, 3, mva), (2, 3, 0))
    branches = "; ".join(f"{one} {other} {ohm} 0.02 0 {rate} 0 0 0 0 1 -360 360" for one, other, rate in ends)
    result = solved(
        f"""mpc.version = '2'; mpc.baseMVA = 100; mpc.bus = [{buses}]; mpc.branch = [{branches}];
        mpc.gen = [1 0 0 60 -60 1 100 1 500 0; 2 0 0 60 -60 1 100 1 300 0; 3 0 0 0 0 1 100 1 0 -600];
        mpc.gencost = [2 0 0 3 0.01 0 0; 2 0 0 3 0.03 0 0; 2 0 0 3 0 {bid} 0];""".encode()
    )
    assert (result["status"], purposes(result)) == ("optimal", ["cold"])
    assert result["lines"][1]["loading_percent"] == pytest.approx(100, abs=1e-3)


def test_the_number_of_devices_is_bounded(monkeypatch):
    monkeypatch.setattr("opfd.pipeline.MAX_DEVICES", 3)
    devices = [at("a", name, s_max_kva=1) for name in "xyz"]
    assert solved(grid("a", devices=devices[:2]))["status"] == "optimal"
    with pytest.raises(InputError, match="4 devices and sources") as refusal:
        solved(grid("a", devices=devices))
    assert refusal.value.status == 413
