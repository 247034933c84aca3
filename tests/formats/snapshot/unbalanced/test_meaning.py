"""What the fields by conductor mean, seen in the answers."""

import numpy as np
import pytest

from opfd.grid.balanced.network import Network
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.snapshot import Snapshot
from tests.support.phases import by_matrices, by_sequences, lane, levels, phasors, solved, suburb
from tests.support.snapshots import edited, hamlet, network_of


@pytest.mark.parametrize(
    ("table", "fields"),
    [
        ("lines", {"r0_ohm": 1, "x0_ohm": 1, "b0_us": 1, "listed": True, "phases": None}),
        ("transformers", {"vector_group": "Dyn5"}),
        ("loads", {"connection": "delta"}),
        ("buses", {"unbalance_max_percent": 2, "earthing_ohm": 1, "band_at": "bus"}),
    ],
)
def test_what_changes_nothing_between_like_phases_leaves_a_grid_balanced(table, fields):
    assert isinstance(network_of(edited(table, 0, **fields)), Network)


def three_phase(**load):
    snapshot = lane()
    for element in snapshot["loads"] + snapshot["devices"]:
        del element["phases"]
    snapshot["loads"][0] |= load
    return snapshot


@pytest.mark.parametrize("load", [{"phases": "abc"}, {"voltage_terms": [{"p_exponent": 2}]}, {"v_max_pu": 1.05}])
def test_what_a_balanced_solve_would_lose_makes_it_unbalanced(load):
    assert isinstance(network_of(three_phase()), Network)
    assert isinstance(network_of(three_phase(**load)), Feeder)


def test_like_phases_give_the_balanced_answer():
    snapshot = hamlet()
    snapshot["transformers"][0] |= {"vector_group": "Dyn5", "max_loading_percent": 6, "tap_pos": 1}
    snapshot["lines"] = [line | {"r0_ohm": 0.3, "x0_ohm": 0.05} for line in snapshot["lines"]]
    balanced = solved(snapshot)
    snapshot["loads"][0]["phases"] = "abc"
    result = solved(snapshot)
    assert balanced.nodes is None
    assert ("station", "ampacity") in {(row.id, row.limit) for row in result.binding}
    assert result.welfare == pytest.approx(balanced.welfare, rel=1e-5)
    for table, columns in {
        "buses": ("vm_pu", "va_deg"),
        "lines": ("p_from_kw", "q_to_kvar", "i_from_a"),
        "transformers": ("p_hv_kw", "i_lv_a", "loading_percent"),
    }.items():
        for column in columns:
            got, want = ([getattr(row, column) for row in getattr(one, table)] for one in (result, balanced))
            assert got == pytest.approx(want, rel=1e-4, abs=2e-3), column


GROUPS = [f"{kinds}{clock}" for kinds in ("Dyn", "Dy", "Yd", "YNd", "Yzn") for clock in (1, 5, 7, 11)]


@pytest.mark.parametrize("group", [*GROUPS, "Dyn3", "YNd9", "Dd0", "Dd2", "Dd6", "Yy0", "Yy6", "YNyn0", "ynyn4"])
def test_the_low_side_lags_by_the_clock_number(group):
    snapshot = three_phase(phases="abc") | {"devices": []}
    snapshot["transformers"][0]["vector_group"] = group
    result = solved(snapshot)
    high, low = phasors(result, "mv"), phasors(result, "busbar")
    turn = np.exp(-1j * np.radians(30 * int(group.lstrip("DYNdynz"))))
    for one, other in ((1, 2), (2, 3)):
        assert (low[one] - low[other]) / (high[one] - high[other]) == pytest.approx(turn * 0.02, rel=2e-3)
    assert result.transformers[0].loading_percent == pytest.approx(100 * abs(6 + 1.5j) / 250 / 1.01, rel=0.01)


def test_a_single_phase_load_sees_the_loop_of_phase_and_neutral():
    snapshot = lane() | {"devices": []}
    snapshot["loads"] = [{"id": "oven", "bus": "one", "phases": "b", "p_kw": 10}]
    result = solved(snapshot)
    start, end = phasors(result, "busbar")[2], phasors(result, "one")[2]
    assert start - end == pytest.approx(2 * (0.05 + 0.02j) * np.conj(1e4 / end), rel=1e-5)


def mixed(*lines):
    snapshot = lane()
    snapshot["lines"] = [
        line(old["id"], old["from_bus"], old["to_bus"]) for line, old in zip(lines, snapshot["lines"], strict=True)
    ]
    return snapshot


@pytest.mark.parametrize("at", range(3))
def test_sequence_lines_carry_on_the_neutral_of_a_four_wire_line(at):
    result = solved(mixed(*(by_matrices if row == at else by_sequences for row in range(3))))
    assert levels(result) == pytest.approx(levels(solved(lane())), abs=1e-6)
    assert phasors(result, "busbar")[4] == 0
    assert abs(phasors(result, "three")[4]) > 1


def test_an_earthing_resistance_takes_the_place_of_the_solid_earth():
    snapshot = lane(by_matrices) | {"devices": []}
    snapshot["loads"] = snapshot["loads"][2:]
    snapshot["buses"][1]["earthing_ohm"], snapshot["buses"][4]["earthing_ohm"] = 2, 10
    result = solved(snapshot)
    assert phasors(result, "busbar")[4] == pytest.approx(-phasors(result, "three")[4] / 5, rel=1e-3)
    assert abs(phasors(result, "three")[4]) > 1


def test_a_switch_carries_the_neutral_to_the_star_point():
    snapshot = lane(by_matrices)
    snapshot["buses"].append({"id": "terminals", "vn_kv": 0.4})
    snapshot["transformers"][0]["lv_bus"] = "terminals"
    snapshot["switches"] = [{"id": "main", "from_bus": "terminals", "to_bus": "busbar"}]
    assert solved(snapshot).welfare == pytest.approx(solved(lane(by_matrices)).welfare, rel=1e-6)
    snapshot["switches"][0]["closed"] = False
    assert {point.p_kw for point in solved(snapshot).setpoints} == {0}


def test_shunts_and_voltage_terms_go_with_the_voltage():
    element = {"id": "x", "bus": "three", "phases": "ab", "p_kw": 12, "q_kvar": -5}
    bare = lane() | {"devices": [], "loads": []}
    shunt = solved(bare | {"shunts": [element]})
    halves = [{"p_share": share, "q_share": 1 - share, "p_exponent": 2, "q_exponent": 2} for share in (0.3, 0.7)]
    assert levels(solved(bare | {"loads": [element | {"voltage_terms": halves}]})) == pytest.approx(levels(shunt))
    volts = phasors(shunt, "three")
    assert -shunt.lines[2].p_to_kw == pytest.approx(12 * abs((volts[1] - volts[2]) / 400) ** 2)


def test_the_band_holds_on_an_idle_phase_unless_it_is_at_customers_only():
    snapshot = lane() | {"loads": []}
    snapshot["devices"] = snapshot["devices"][2:]
    snapshot["buses"][4]["v_min_pu"] = 1.0
    assert min(levels(solved(snapshot)).values()) == pytest.approx(1.0, abs=1e-5)
    snapshot["buses"][4]["band_at"] = "customers"
    free = levels(solved(snapshot))
    assert min(free.values()) < 0.999
    assert free["three", 3] == pytest.approx(1.06, abs=1e-5)


def test_the_unbalance_is_held_to_its_limit():
    snapshot = lane()
    snapshot["devices"] = snapshot["devices"][2:]
    snapshot["buses"][4]["unbalance_max_percent"] = 0.5
    result = solved(snapshot)
    assert result.buses[4].unbalance_percent == pytest.approx(0.5, abs=1e-4)
    assert result.binding[0].limit == "unbalance"


@pytest.mark.parametrize("snapshot", [three_phase(), lane()], ids=["balanced", "unbalanced"])
def test_the_options_band_is_for_buses_that_give_none(snapshot):
    for bus in snapshot["buses"][2:]:
        del bus["v_max_pu"]
    snapshot["buses"][4]["v_max_pu"] = 1.1
    network = network_of(snapshot, v_min_pu=0.95, v_max_pu=1.02)
    is_feeder = isinstance(network, Feeder)
    bands = (
        [bus.band for bus in network.buses] if is_feeder else zip(network.buses.v_min, network.buses.v_max, strict=True)
    )
    assert list(bands) == [(0.95, 1.02), (0.9, 1.06), (0.9, 1.02), (0.9, 1.02), (0.9, 1.1)]


def test_node_numbers_wire_any_circuit():
    result = solved(suburb())
    assert result.status == "optimal"
    house, shop, pole, yard = (phasors(result, bus) for bus in ("house", "shop", "pole", "yard"))
    assert house[1] == pytest.approx(-house[2], rel=0.01)
    assert abs(house[1] - house[2]) / 240 == pytest.approx(1.025, abs=1e-5)
    assert abs(shop[3] - shop[1]) == pytest.approx(240 * 1.025 * 1.02, rel=0.02)
    assert yard[2] == pytest.approx(pole[1], rel=1e-3)
    assert 1 not in yard or abs(yard[1]) < 1e-3
    assert [line.id for line in result.lines] == ["main", "lateral"]


def test_the_schema_takes_both_forms_of_a_line_and_a_transformer():
    written = Snapshot.model_validate(suburb()).model_dump_json().encode()
    assert solved(written).welfare == solved(suburb()).welfare
    with pytest.raises(ValueError, match="r_ohm"):
        Snapshot.model_validate(hamlet() | {"lines": [{"id": "bare", "from_bus": "1", "to_bus": "2"}]})
