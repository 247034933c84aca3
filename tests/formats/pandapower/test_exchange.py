"""Ext_grids and DC lines are dispatched where a cost says so."""

import json

import pandapower as pp
import pytest

from opfd.formats.load import convert
from opfd.pipeline import solve
from opfd.schemas.options import Options, ReadOptions
from tests.support.matpower_cases import read
from tests.support.pandapower_nets import CABLE, QUIET, assert_as_runopp, assert_as_runpp, put, saved, solved, warned

pytestmark = QUIET


def two_ends(prices=(10, 14)):
    """Cables from an ext_grid at bus 0 to bus 1, and from one at bus 3 to bus 2, with loads at 1 and 2."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_lines(net, [0, 3], [1, 2], 4, CABLE, max_loading_percent=100)
    pp.create_loads(net, [1, 2], p_mw=[2, 3], q_mvar=0.4)
    for bus, price in zip((0, 3), prices, strict=True):
        grid = pp.create_ext_grid(net, bus, vm_pu=1.01, min_p_mw=0, max_p_mw=20)
        if price:
            pp.create_poly_cost(net, grid, "ext_grid", price)
    return net


def linked(prices=(10, 14), **cells):
    net = two_ends(prices)
    q_limits = {f"{end}_q_{side}_mvar": q for end, q in (("min", -0.2), ("max", 0.3)) for side in ("from", "to")}
    pp.create_dcline(net, 1, 2, 1, 2, 0.05, 1.0, 1.005, max_p_mw=5, **q_limits)
    put(net.dcline, 0, **cells)
    return net


def powers(result):
    return [point["p_kw"] for point in result["setpoints"]]


def test_two_priced_ext_grids_are_dispatched():
    net = two_ends()
    pp.create_line(net, 1, 2, 2, CABLE)
    result = assert_as_runopp(net)
    assert [source["p_kw"] / 1e3 for source in result["sources"]] == pytest.approx(net.res_ext_grid.p_mw, abs=0.01)


def test_without_a_price_they_keep_their_angles_and_a_warning_says_so():
    net = two_ends((0, 0))
    pp.create_line(net, 1, 2, 2, CABLE)
    assert "several_references" in warned(assert_as_runpp(net))


def with_a_second_line(net):
    net.dcline.loc[1] = net.dcline.loc[0]
    put(net.dcline, 0, max_p_mw=1.0, loss_percent=0.5)


VARIANTS = {
    "as it is": lambda net: None,
    "at its limit": lambda net: put(net.dcline, 0, max_p_mw=1.5),
    "not worth it": lambda net: put(net.poly_cost, 0, cp1_eur_per_mw=20.0),
    "with a cost": lambda net: pp.create_poly_cost(net, 0, "dcline", 1, cp2_eur_per_mw2=-0.7, cq2_eur_per_mvar2=3),
    "inside one island": lambda net: (pp.create_line(net, 1, 2, 30, CABLE), put(net.ext_grid, 1, max_p_mw=0.5)),
    "beside a gen": lambda net: pp.create_gen(net, 2, 1, min_p_mw=0, max_p_mw=1, min_q_mvar=0, max_q_mvar=0),
    "beside another": with_a_second_line,
    "backwards": lambda net: (put(net.dcline, 0, p_mw=-1, loss_percent=0), put(net.poly_cost, 0, cp1_eur_per_mw=20.0)),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_dcline_is_dispatched_as_by_runopp(variant):
    net = linked()
    VARIANTS[variant](net)
    assert "differs_from_runopp" not in warned(assert_as_runopp(net))


def test_a_piecewise_cost_is_of_the_power_injected_at_the_from_end():
    net = linked()
    pp.create_pwl_cost(net, 0, "dcline", [[-5, -2, 9], [-2, 0, 1]])
    assert read(saved(net)).devices.p_curves[0][:, 0] == pytest.approx([-9e-3, -1e-3])


@pytest.mark.parametrize(("p_mw", "prices"), [(1, (10, 14)), (-1, (14, 10)), (0, (14, 10))])
def test_the_losses_are_the_same_either_way_and_on_any_base(p_mw, prices):
    net = linked(prices, p_mw=p_mw, max_p_mw=1.58)
    net.sn_mva = 100
    result = solved(net)
    assert powers(result)[:: 1 if p_mw > 0 else -1] == pytest.approx([-1580, 1500], abs=0.1)
    assert warned(result).count("differs_from_runopp") == (1 if p_mw > 0 else 2)
    assert ("one_way" in warned(result)) == (p_mw == 0)


@pytest.mark.parametrize(("how", "idle_loss"), [("line", 0), ("bus", 0), ("island", 50)])
def test_a_dcline_with_a_dead_end_carries_nothing(how, idle_loss):
    net = linked(in_service=how != "line")
    put(net.bus, 2, in_service=how != "bus")
    put(net.ext_grid, 1, in_service=how != "island")
    result = solved(net)
    assert (result["status"], powers(result)) == ("optimal", [-idle_loss, 0])


def test_without_a_price_a_dcline_carries_its_p_mw():
    assert powers(assert_as_runpp(linked((0, 0)))) == pytest.approx([-1000, 930])


def test_a_snapshot_holds_a_dcline_at_its_p_mw_and_says_so():
    net = linked(p_mw=1.07)
    pp.create_pwl_cost(net, 0, "dcline", [[-5, -2, 9], [-2, 0, 1]])
    snapshot, warnings = convert(saved(net), ReadOptions())
    assert powers(solve(json.dumps(snapshot).encode(), Options()).result) == pytest.approx([-1070, 1000])
    assert "transfer_fixed" in [warning.code for warning in warnings]


def test_a_snapshot_dispatches_two_priced_ext_grids_too():
    net = two_ends()
    pp.create_line(net, 1, 2, 2, CABLE)
    snapshot, _ = convert(saved(net), ReadOptions())
    welfare = solve(json.dumps(snapshot).encode(), Options()).result["welfare"]
    assert welfare == pytest.approx(solved(net)["welfare"], rel=1e-5)
