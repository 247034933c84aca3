"""Unbalanced grids get all that balanced ones do."""

from copy import deepcopy

import numpy as np
import pytest

from opfd import pipeline
from opfd.grid.unbalanced.feeder import Bus, End, Line, Load, LoadModel, Transformer, Winding
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from tests.support.feeders import ABC, ABCN, DELTA, WYE, cable, customer, everything, lane, solved, with_pv
from tests.support.solving import by_id, newton_steps


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


def volts(result, bus):
    rows = [row for row in result["nodes"] if row["bus"] == bus]
    return {row["node"]: 1e3 * row["v_kv"] * np.exp(1j * np.radians(row["va_deg"])) for row in rows}


def outputs(result):
    return np.array([row["p_kw"] for row in result["setpoints"]])


def test_one_house_worked_by_hand():
    """Its current goes out on phase a and back on the neutral, and the band holds between the two."""
    feeder = lane(1)
    feeder.transformers[0].iron_percent, feeder.loads, feeder.devices.q_range[:] = 0j, [], 0.0
    feeder.lines[1] = cable("cable0", 1, 2, ohm=0.2)
    result = solved(feeder)
    phase = 400 / 3**0.5
    loop = 2 * 0.2 * (1 + 0.3j) + (0.012 + 0.04j) * phase**2 / (250e3 / 3)
    amperes = min(np.roots([abs(loop) ** 2, -2 * 1.06 * phase * loop.real, (1.06**2 - 1) * phase**2]))
    assert outputs(result) == pytest.approx([1.06 * phase * amperes / 1e3], rel=1e-4)
    assert by_id(result["lines"])["cable0"]["i_from_a"] == pytest.approx(amperes, rel=1e-4)
    assert abs(volts(result, "b1")[4]) == pytest.approx(amperes * 0.2 * abs(1 + 0.3j), rel=1e-4)
    assert {"id": "pv0", "limit": "v_max", "phase": "a"}.items() <= result["binding"][0].items()


def relax_band(feeder, by):
    feeder.device_connections = [at._replace(band=(0.9, 1.06 + by)) for at in feeder.device_connections]
    for load in feeder.loads:
        load.at = load.at._replace(band=(0.9, 1.06 + by))


def relax_ampacity(feeder, by):
    feeder.lines[1].i_max_a += by


def relax_unbalance(feeder, by):
    feeder.buses[4].unbalance_max += by / 100


@pytest.mark.parametrize(
    ("limit", "relax", "by"),
    [("v_max", relax_band, 1e-4), ("ampacity", relax_ampacity, 0.2), ("unbalance", relax_unbalance, 2e-3)],
)
def test_a_shadow_price_is_the_welfare_gained(limit, relax, by):
    feeder = lane()
    feeder.buses[4].unbalance_max = 0.012 if limit == "unbalance" else np.inf
    before = solved(feeder)
    relax(feeder, by)
    price = sum(row["shadow_price"] for row in before["binding"] if row["limit"] == limit)
    assert price > 0
    assert (solved(feeder)["welfare"] - before["welfare"]) / by == pytest.approx(price, rel=0.02)


def test_a_bus_price_is_the_welfare_gained_by_a_kw_on_its_phases():
    feeder, more = lane(), 0.03
    before = solved(feeder)
    for name, power in (("price_p", more), ("price_q", 1j * more)):
        changed = deepcopy(feeder)
        changed.loads.append(Load("more", customer(3, WYE, (0, np.inf)), -power + 0j))
        gained = (solved(changed)["welfare"] - before["welfare"]) / more
        assert gained == pytest.approx(by_id(before["buses"])["b2"][name], rel=0.03)


def test_the_unbalance_is_held_to_its_limit():
    feeder = lane()
    assert by_id(solved(feeder)["buses"])["b3"]["unbalance_percent"] > 1.5
    feeder.buses[4].unbalance_max = 0.005
    at = volts(solved(feeder), "b3")
    turns = np.exp(2j * np.pi / 3 * np.arange(3))
    phases = np.array([at[node] for node in ABC])
    assert abs(phases @ turns.conj() / (phases @ turns)) == pytest.approx(0.005, rel=1e-4)


def test_the_powers_add_up():
    result = solved(feeder := lane())
    losses = sum(row["loss_kw"] for row in result["lines"] + result["transformers"])
    rod = abs(volts(result, "b0")[4]) ** 2 / 2e3
    demand = sum(load.kva.real for load in feeder.loads)
    assert result["sources"][0]["p_kw"] + outputs(result).sum() == pytest.approx(demand + losses + rod, abs=1e-3)


@pytest.mark.parametrize("ohm", [0.0, 1e-9, 1e-6])
@pytest.mark.parametrize("switches", [1, 12])
def test_the_current_through_switches_is_held_to_their_limit(ohm, switches):
    feeder = lane(2)
    for k in range(switches):
        feeder.buses.append(Bus(f"cabinet{k}", 0.4))
        feeder.lines.append(cable(f"switch{k}", 3 + k, 4 + k, ohm=ohm, i_max_a=15.0 + k))
    result = solved(with_pv(feeder, [customer(3 + switches, WYE)]))
    assert result["status"] == "optimal"
    assert by_id(result["lines"])["switch0"]["i_from_a"] == pytest.approx(15, rel=1e-4)
    assert newton_steps(result) < 40


@pytest.mark.parametrize("earth_ppm", [0.0, 1.0])
def test_an_unearthed_secondary(earth_ppm):
    feeder = lane(0)
    windings = [Winding(0, DELTA, 20.0, 0.6), Winding(1, DELTA, 0.4, 0.6)]
    feeder.transformers = [Transformer("station", windings, 250.0, (4.0,), earth_ppm=earth_ppm)]
    feeder.buses.append(Bus("far", 0.4))
    feeder.lines = [cable("cable", 1, 2, ABC, 0.3)]
    result = solved(with_pv(feeder, [customer(2, (DELTA[0],))], 60.0))
    at, bus = volts(result, "far"), by_id(result["buses"])["far"]
    assert result["status"] == "optimal"
    assert abs(at[1] - at[2]) == pytest.approx(1.06 * 400, rel=1e-5)
    assert len(bus["phase"]) == 2


def test_an_open_phase_leaves_its_customers_without_a_voltage():
    feeder = lane()
    feeder.lines[2].ends = (End(2, ABCN, open=(1,)), End(3, ABCN))
    result = solved(feeder)
    assert (result["status"], codes(result)) == ("optimal", ["open_conductor"])
    assert "'house1', 'pv1'" in result["warnings"][0]["message"]
    assert (outputs(result) > 0).tolist() == [True, False, True, True]


def test_an_open_phase_ahead_of_a_transformer_is_named_and_not_taken_for_a_wrong_rated_voltage():
    """Two phases behind a Dyn transformer are left with half their voltage."""
    feeder = lane(3, 1.0)
    feeder.buses.append(Bus("upstream", 20.0))
    feeder.source_circuits[0].bus = 5
    feeder.lines.append(Line("fuses", (End(5, ABC, open=(0,)), End(0, ABC)), np.eye(3) + 0j))
    for load in feeder.loads:
        load.model = LoadModel(2.0, 2.0, 2.0)
    result = solved(feeder)
    assert (result["status"], codes(result)) == ("infeasible", ["open_phase", "infeasible"])
    assert "'fuses'" in result["warnings"][0]["message"]
    assert {row["limit"] for row in result["violations"]} == {"v_min"}


def test_a_tie_that_is_open_on_every_phase_is_no_open_phase():
    feeder = lane()
    feeder.lines.append(Line("tie", (End(1, ABCN, open=(0, 1, 2)), End(3, ABCN)), np.eye(4) + 0j))
    assert codes(solved(feeder)) == []


def test_a_voltage_that_is_only_induced_is_none():
    feeder = lane()
    feeder.lines[2].ends = (End(2, ABCN, open=(1,)), End(3, ABCN))
    feeder.lines[3].shunt = 2e-5j * np.array([[1, -1, 0, 0], [-1, 1, 0, 0], [0] * 4, [0] * 4])
    assert (result := solved(feeder))["status"] == "optimal"
    assert (codes(result), outputs(result)[1]) == (["open_conductor"], 0)


def test_an_open_neutral_is_named_and_its_voltages_are_violations():
    feeder = lane()
    feeder.lines[3].ends = (End(3, ABCN, open=(3,)), End(4, ABCN))
    feeder.loads[2].kva *= 8
    for load in feeder.loads:
        load.model = LoadModel(2.0, 2.0, 2.0)
    result = solved(feeder)
    assert (result["status"], codes(result)) == ("infeasible", ["open_conductor", "infeasible"])
    assert {(row["id"], row["limit"]) for row in result["violations"]} == {("house2", "v_min"), ("house3", "v_max")}
    assert (outputs(result) > 0).tolist() == [True, True, False, False]
    assert {row["vm_pu"] for row in result["nodes"] if row["node"] == 4} == {None}


@pytest.mark.parametrize("port", [(7, 4), (1, 7), (7, 0)])
def test_customers_on_a_node_that_nothing_else_touches_are_named(port):
    feeder = lane()
    feeder.device_connections[0] = feeder.device_connections[0]._replace(ports=(port,))
    feeder.loads[1].at = feeder.loads[1].at._replace(ports=(port,))
    result = solved(feeder)
    assert (result["status"], (outputs(result) > 0).tolist()) == ("optimal", [False, True, True, True])
    assert "'house1', 'pv0'" in result["warnings"][0]["message"]


@pytest.mark.parametrize("times", [2.0, 0.5, 30.0])
def test_a_rated_voltage_that_is_out_by_another_factor_is_not_corrected(times):
    feeder = lane()
    feeder.loads[0].at = feeder.loads[0].at._replace(kv=times * feeder.loads[0].at.kv)
    assert codes(solved(feeder)) == ["infeasible"]


def test_a_dead_island():
    feeder = lane()
    feeder.lines[3].in_service = False
    result = solved(feeder)
    assert (result["status"], codes(result)) == ("optimal", ["dead_island"])
    assert (outputs(result) > 0).tolist() == [True, True, False, False]
    assert {row["v_kv"] for row in result["nodes"] if row["bus"] == "b3"} == {None}
    assert by_id(result["buses"])["b4"]["vm_pu"] is None
    islands = pipeline.validate_network(feeder, Options())["islands"]
    assert [(row["buses"], row["energised"], row["meshed"]) for row in islands] == [(4, True, False), (2, False, False)]


def test_a_limit_that_cannot_be_kept_is_named_with_its_phase_and_stays_local():
    feeder = lane()
    feeder.buses.append(Bus("shed", 0.4))
    feeder.lines.append(cable("spur", 1, 6, (2, 4), i_max_a=10.0))
    feeder.loads.append(Load("kiln", customer(6, (WYE[1],)), 4 + 0j))
    result = solved(feeder)
    feeder.lines[-1].i_max_a = np.inf
    assert result["status"] == "infeasible"
    assert [(row["id"], row["limit"], row["phase"] in "bn") for row in result["violations"]] == [
        ("spur", "ampacity", True)
    ]
    assert outputs(result) == pytest.approx(outputs(solved(feeder)), rel=1e-3)


def test_an_island_without_a_power_flow_leaves_the_other_its_optimum():
    feeder = lane(copies=2)
    feeder.buses[9].unbalance_max = feeder.buses[3].unbalance_max = 0.05
    feeder.loads[1].kva *= 1000
    result = solved(feeder)
    assert (result["status"], codes(result)) == ("infeasible", ["no_power_flow"])
    assert "'b2 0' alone takes" in result["warnings"][0]["message"]
    assert outputs(result) == pytest.approx([0] * 4 + list(outputs(solved(lane()))), rel=1e-3, abs=1e-6)
    assert [row["vm_pu"] is None for row in result["buses"]] == [True] * 6 + [False] * 6


def test_a_solve_that_is_cut_short_falls_back_to_setpoints_that_keep_the_limits():
    result = solved(everything(), max_iterations=2)
    assert (result["status"], result["within_limits"]) == ("iteration_limit", True)
    assert outputs(result).sum() > 0


def test_an_export_cap_on_the_source():
    feeder = lane()
    feeder.sources.p_range[0, 0] = -20.0
    result = solved(feeder)
    assert (result["status"], "p_min" in [row["limit"] for row in result["binding"]]) == ("optimal", True)
    assert result["sources"][0]["p_kw"] == pytest.approx(-20, rel=1e-4)


def with_jumps(most):
    feeder = lane()
    for load in feeder.loads:
        load.kva, load.model = 3 * load.kva, LoadModel(0.8, 3.0, 0.0, 0.5, 0.95, most)
    return feeder


def test_loads_whose_model_jumps_inside_their_band():
    for most in np.linspace(1.0, 1.059, 12):
        result = solved(with_jumps(most))
        assert (result["status"], newton_steps(result) < 60) == ("optimal", True)


def test_an_optimum_on_the_kink_of_a_loads_model(monkeypatch):
    """Above the kink a load takes more power, which has a price."""
    monkeypatch.setattr("opfd.solver.bus_subproblem.steps_between_polls", lambda _: 1)  # as on a large feeder
    results = []
    for most in np.linspace(1.0, 1.06, 150):
        feeder = lane(6, 12.0)
        feeder.sources.p_cost[:, 1] = 0.5
        for load in feeder.loads:
            load.kva, load.model = 3 * load.kva, LoadModel(most=most)
        results.append(solved(feeder, detail="setpoints"))
    assert {result["status"] for result in results} == {"optimal"}
    hopping = [newton_steps(result) for result in results if len(result["runs"]) > 1]
    assert len(hopping) > 5
    assert np.median(hopping) < 30


def test_a_load_is_held_short_of_a_jump_at_the_edge_of_its_band():
    result = solved(with_jumps(1.06))
    assert (result["status"], codes(result)) == ("optimal", ["load_on_jump"])
    assert 1.06 - 1e-5 < abs(volts(result, "b4")[1] - volts(result, "b4")[4]) / (400 / 3**0.5) < 1.06
    assert result["welfare"] == pytest.approx(solved(with_jumps(2.0))["welfare"], rel=1e-4)


def test_many_saddles_are_left_together():
    """Behind a full transformer, each device gains by the losses of its own cable, with Q of either sign."""
    feeder, count = lane(0), 150
    for k in range(count):
        feeder.buses.append(Bus(f"house{k}", 0.4))
        feeder.lines.append(cable(f"drop{k}", 1, 2 + k, (1 + k % 3, 4), 0.05 + 0.001 * k))
    result = solved(with_pv(feeder, [customer(2 + k, (WYE[k % 3],), (0.8, 1.2)) for k in range(count)], 8.0))
    assert result["status"] == "optimal"
    assert newton_steps(result) < 60


def test_a_warm_start():
    feeder = lane(12, 15.0)
    cold = pipeline.solve_network(feeder, Options())
    for load in feeder.loads:
        load.kva *= 1.02
    warm = solved(feeder, cold.warm)
    assert warm["welfare"] == pytest.approx(solved(feeder)["welfare"], rel=1e-6)
    assert newton_steps(warm) <= newton_steps(cold.result) / 2


def test_devices_that_are_switched_off_or_have_no_rating():
    feeder = lane()
    feeder.devices.in_service[0], feeder.devices.s_max[1], feeder.devices.p_range[1] = False, 0.0, 0.0
    result = solved(feeder)
    assert (result["status"], (outputs(result) > 0).tolist()) == ("optimal", [False, False, True, True])


def test_a_rated_voltage_of_the_wrong_connection_is_told_from_a_raised_voltage():
    feeder = lane()
    feeder.transformers[0].windings[1].tap = 1.3
    feeder.device_connections[2] = feeder.device_connections[2]._replace(kv=0.4)
    assert "of 'pv2' is out" in solved(feeder)["warnings"][0]["message"]


def test_a_rated_voltage_of_the_wrong_connection_is_corrected():
    feeder = lane()
    feeder.device_connections[2] = feeder.device_connections[2]._replace(kv=0.4)
    result = solved(feeder)
    assert (codes(result), result["welfare"]) == (["kv_corrected"], pytest.approx(solved(lane())["welfare"]))


def test_what_is_refused():
    with pytest.raises(InputError, match="line_end is for balanced grids"):
        solved(lane(), formulation="line_end")
    feeder = lane(copies=2)
    feeder.lines.append(Line("tie", (End(0, ABC), End(6, ABC)), np.zeros((3, 3)), is_listed=False))
    assert solved(feeder)["status"] == "optimal"
    feeder.source_circuits[1].kv = 1.01 * feeder.source_circuits[1].kv
    with pytest.raises(InputError, match="'grid1' is short-circuited, or holds a conductor that another"):
        solved(feeder)
