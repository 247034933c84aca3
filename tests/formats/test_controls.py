"""Tap changers and single loads, as the readers hand them to the solve."""

import numpy as np
import pytest

from opfd.formats.load import convert, load_network
from opfd.schemas.options import Options, ReadOptions
from tests.support import pandapower_nets
from tests.support.matpower_cases import THREE_BUSES
from tests.support.rural import RURAL
from tests.support.snapshots import as_body, edited, hamlet, network_of, refusal_of

RANGE = {"tap_min": -3, "tap_max": 2}
FREE = RANGE | {"tap_controllable": True}


def station(**fields):
    return edited("transformers", 0, **fields)


def codes(network):
    return [notice.code for notice in network.warnings]


@pytest.mark.parametrize(
    ("fields", "optimised_under"),
    [
        (FREE, {"file", "optimised"}),
        (RANGE, {"optimised"}),
        (RANGE | {"tap_step_percent": 0}, set()),
        ({"tap_min": -3}, set()),
        (FREE | {"in_service": False}, set()),
    ],
)
def test_which_taps_are_optimised(fields, optimised_under):
    networks = {taps: network_of(station(**fields), taps=taps) for taps in ("file", "held", "optimised")}
    assert {taps for taps, network in networks.items() if network.tap_changers} == optimised_under
    assert ("ignored_option" in codes(networks["optimised"])) == (not optimised_under)


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_each_position_is_the_snapshot_at_that_position(side):
    (changer,) = network_of(station(**FREE | {"tap_min": -3.5}, tap_side=side, tap_cost=2)).tap_changers
    assert (changer.id, changer.posted, changer.lowest, changer.highest, changer.cost) == ("station", -2, -3, 2, 2)
    for at, position in enumerate(range(-3, 3)):
        branches = network_of(station(tap_side=side, tap_pos=position)).branches
        assert changer.ratios[at] == pytest.approx(1 + 0.025 * position)
        for field, values in changer.sections._asdict().items():
            np.testing.assert_array_equal(values[at], getattr(branches, field)[changer.row])


@pytest.mark.parametrize(
    ("fields", "field", "words"),
    [
        ({"tap_max": None}, "tap_max", "needs tap_max"),
        ({"tap_step_percent": 0}, "tap_step_percent", "other than 0"),
        ({"tap_min": 0.2, "tap_max": 0.8}, "tap_min", "no whole position"),
        ({"tap_max": 198}, "tap_max", "202 positions"),
        ({"tap_min": -40}, "tap_min", "no voltage"),
        ({"tap_max": 40, "tap_step_percent": -2.5}, "tap_max", "no voltage"),
        ({"tap_min": 3}, "tap_min", "in order"),
        ({"tap_cost": -1}, "tap_cost", "0"),
    ],
)
def test_a_faulty_tap_changer_is_refused_by_name(fields, field, words):
    (fault,) = refusal_of(station(**FREE | fields)).faults
    assert (fault.pointer, fault.id) == (f"/transformers/0/{field}", "station")
    assert words in fault.message


def test_a_range_is_checked_only_once_it_is_to_be_used():
    snapshot = station(tap_min=-40, tap_max=2)
    assert not network_of(snapshot).tap_changers
    assert refusal_of(snapshot, taps="optimised").faults[0].pointer == "/transformers/0/tap_min"


def test_too_many_positions_together_are_refused():
    snapshot = station(tap_controllable=True, tap_min=-100, tap_max=100, tap_step_percent=0.1)
    snapshot["transformers"] = [snapshot["transformers"][0] | {"id": f"t{n}"} for n in range(500)]
    assert refusal_of(snapshot).status == 413


def test_regulators_become_tap_changers_and_do_not_settle():
    feeder = network_of(f"{RURAL}Transformer.regb.taps=[1 1.0125]\nDisable RegControl.regc".encode(), taps="optimised")
    got = [(one.id, one.posted, one.lowest, one.highest, one.winding) for one in feeder.tap_changers]
    assert got == [("transformer.rega", 0, -16, 16, 1), ("transformer.regb", 2, -16, 16, 1)]
    np.testing.assert_allclose(feeder.tap_changers[0].ratios, np.linspace(0.9, 1.1, 33))
    assert not feeder.taps


@pytest.mark.parametrize(
    ("more", "words"),
    [("New RegControl.two transformer=rega winding=1", "two windings"), ("Transformer.rega.numtaps=400", "numtaps")],
)
def test_a_regulator_that_cannot_be_optimised_is_refused(more, words):
    assert words in refusal_of((RURAL + more).encode(), taps="optimised").detail


def test_a_converted_feeder_has_the_same_changers():
    want = network_of(RURAL.encode(), taps="optimised").tap_changers
    marked, warnings = convert(RURAL.encode(), ReadOptions(taps="optimised"))
    assert "regulators_fixed" not in [one.code for one in warnings]
    for feeder in (network_of(marked), network_of(convert(RURAL.encode(), ReadOptions())[0], taps="optimised")):
        for one, other in zip(feeder.tap_changers, want, strict=True):
            assert (one.id, one.row, one.lowest, one.winding) == (other.id, other.row, other.lowest, other.winding)
            np.testing.assert_allclose(one.ratios, other.ratios)


def test_a_matpower_case_has_no_ranges():
    (warning,) = network_of(THREE_BUSES.encode(), taps="optimised").warnings
    assert "MATPOWER case gives no range" in warning.message


@pandapower_nets.QUIET
def test_the_single_loads_sum_to_those_of_the_buses():
    for body in (as_body(hamlet()), THREE_BUSES.encode(), pandapower_nets.saved(pandapower_nets.feeder())):
        network = load_network(body, Options(goal="envelopes", load_margin_percent=10))
        loads, total = network.loads, np.zeros_like(network.buses.load)
        np.add.at(total, loads.bus, loads.power * loads.in_service)
        assert len(loads.ids) == network.counts["loads"] > 0
        np.testing.assert_allclose(total, network.buses.load)
