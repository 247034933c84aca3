"""The loop against a real grid that differs from its model. The real one's power flow is the Modbus example's own."""

import copy
import random

import numpy as np
import pytest

import opfd
from examples.modbus.day import village
from examples.modbus.power_flow import PowerFlow
from tests.support.grids import random_snapshot
from tests.support.loop import Loop, warned
from tests.support.snapshots import hamlet
from tests.support.street import streets

LIMIT = 1.05
ENDS = ["church-8", "orchard-2", "sawmill", "dairy", "brook-5"]
EVERY = sorted({device["bus"] for device in village()["devices"]})


class Field:
    def __init__(self, factor=1.3, model=None, metered=EVERY):
        self.model = model or village()
        self.real, self.loop, self.metered = copy.deepcopy(self.model), Loop(self.model), metered
        for line in self.real["lines"]:
            line["r_ohm"], line["x_ohm"] = factor * line["r_ohm"], factor * line["x_ohm"]
        self.post()

    def post(self, *after_s, **parts):
        """The devices follow at once."""
        self.result = self.loop.post(*after_s, **parts)
        self.run_at([complex(point.p_kw, point.q_kvar) for point in self.result.setpoints])
        return self.result

    def run_at(self, outputs):
        self.outputs = outputs
        injections = [(device["bus"], s) for device, s in zip(self.real["devices"], outputs, strict=True)]
        injections += [(load["bus"], -complex(load["p_kw"], load["q_kvar"])) for load in self.real["loads"]]
        self.state = PowerFlow(self.real).solve(self.real["sources"][0]["vm_pu"], injections)

    @property
    def highest(self):
        return self.state.highest_voltage_pu

    def voltages(self, noise=lambda: 0, **shown):
        values = {bus: self.state.voltage_pu[bus] + noise() for bus in self.metered} | shown
        return [{"id": bus, "measured_vm_pu": value} for bus, value in values.items()]

    def devices(self):
        pairs = zip(self.real["devices"], self.outputs, strict=True)
        return [{"id": device["id"], "measured_p_kw": s.real, "measured_q_kvar": s.imag} for device, s in pairs]

    def settle(self, posts=12):
        for _ in range(posts):
            self.post(buses=self.voltages())
        return self


def powers(result):
    return [point.p_kw for point in result.setpoints]


def corrections(result):
    return {error.id: error.correction for error in result.model_errors}


def as_metered(result):
    return {
        "buses": [{"id": bus.id, "measured_vm_pu": bus.vm_pu} for bus in result.buses],
        "lines": [{"id": x.id, "measured_i_from_a": x.i_from_a, "measured_i_to_a": x.i_to_a} for x in result.lines],
        "transformers": [{"id": x.id, "measured_i_hv_a": x.i_hv_a} for x in result.transformers],
    }


def shifts(result, snapshot):
    """By bus: the result's voltage less that of the plain model at the same setpoints."""
    fixed = [
        {"id": device["id"], "bus": device["bus"], "p_kw": -point.p_kw, "q_kvar": -point.q_kvar}
        for device, point in zip(snapshot["devices"], result.setpoints, strict=True)
    ]
    plain = opfd.solve(snapshot | {"devices": [], "loads": snapshot["loads"] + fixed})
    return {bus.id: bus.vm_pu - other.vm_pu for bus, other in zip(result.buses, plain.buses, strict=True)}


@pytest.mark.parametrize("metered", [EVERY, ENDS], ids=["every inverter", "the feeders' ends"])
@pytest.mark.parametrize("factor", [0.8, 1.3, 2.2])
def test_the_real_grid_comes_to_rest_at_its_limit(factor, metered):
    field = Field(factor, metered=metered)
    assert abs(field.highest - LIMIT) > 0.007
    before, result = powers(field.settle().result), field.settle(1).result
    assert field.highest == pytest.approx(LIMIT, abs=1e-4)
    assert powers(result) == pytest.approx(before, abs=0.02)
    assert result.welfare == pytest.approx(opfd.solve(field.real).welfare, rel=2e-3)
    assert ([run.purpose for run in result.runs], result.warnings) == (["warm"], [])


def test_the_result_speaks_of_the_real_grid_and_the_limits_as_given():
    field = Field().settle()
    result = field.result
    voltages = {bus.id: bus.vm_pu for bus in result.buses if bus.id in EVERY}
    assert voltages == pytest.approx({bus: field.state.voltage_pu[bus] for bus in EVERY}, abs=1e-5)
    tight = [limit for limit in result.binding if limit.limit == "v_max"]
    assert {limit.bound for limit in tight} == {LIMIT}
    assert [limit.correction for limit in tight] == pytest.approx([corrections(result)[limit.id] for limit in tight])
    sizes = [error.measured - error.modelled for error in result.model_errors]
    assert sizes == sorted(sizes, reverse=True)
    assert {(error.table, error.unit, error.age_s) for error in result.model_errors} == {("buses", "pu", 0)}


def test_a_violation_that_only_a_meter_sees_is_reported_against_the_limit_as_given():
    loop = Loop(streets(devices=[]))
    modelled = loop.post().buses[-1].vm_pu
    result = loop.post(buses=[{"id": "b9", "v_min_pu": 0.99, "measured_vm_pu": 0.98}])
    (violation,) = result.violations
    assert (result.status, result.within_limits, modelled > 0.99) == ("infeasible", False, True)
    assert (violation.id, violation.limit, violation.bound) == ("b9", "v_min", 0.99)
    assert (violation.value, violation.correction) == pytest.approx((0.98, 0.98 - modelled), abs=1e-6)
    assert "at 0.98 pu against 0.99" in warned(result)["infeasible"]


@pytest.mark.parametrize("unknown_kw", [-15, 15])
def test_a_transformer_with_one_meter_comes_to_rest_at_its_rating(unknown_kw):
    model = village()
    model["transformers"][0]["max_loading_percent"] = 40
    field, rated_a = Field(1, model), 400 / (np.sqrt(3) * 0.4)
    field.real["loads"].append({"id": "unknown", "bus": "busbar", "p_kw": unknown_kw, "q_kvar": 0})
    field.run_at(field.outputs)
    for _ in range(6):
        result = field.post(transformers=[{"id": "station", "measured_i_lv_a": field.state.current_a["busbar"]}])
    assert field.state.current_a["busbar"] == pytest.approx(0.4 * rated_a, rel=1e-3)
    assert result.transformers[0].loading_percent == pytest.approx(40, abs=1e-3)
    (limit,) = (limit for limit in result.binding if limit.table == "transformers")
    assert limit.bound == pytest.approx(0.4 * rated_a)
    assert limit.correction * unknown_kw < 0


@pytest.mark.parametrize(("end", "sign"), [("from", 1), ("to", -1)])
def test_a_cable_likewise(end, sign):
    field = Field(1)
    field.real["loads"].append({"id": "unknown", "bus": "mill-1", "p_kw": -8, "q_kvar": 0})
    field.run_at(field.outputs)
    assert field.state.highest_loading_percent > 105
    for _ in range(6):
        result = field.post(
            lines=[{"id": "busbar_mill-1", f"measured_i_{end}_a": sign * field.state.current_a["mill-1"]}]
        )
    assert field.state.current_a["mill-1"] == pytest.approx(142, rel=1e-3)
    assert [limit.bound for limit in result.binding if limit.limit == "ampacity"] == [pytest.approx(142)]


def test_noise_is_smoothed():
    field, rng, seen = Field().settle(), random.Random(1), []
    for _ in range(80):
        field.post(buses=field.voltages(lambda: rng.gauss(0, 0.002)))
        seen.append(field.state.voltage_pu["church-8"])
    assert np.std(np.diff(seen[10:])) < 0.001  # the meters change by 0.0028 from post to post
    assert np.mean(seen[10:]) == pytest.approx(LIMIT, abs=0.001)


def test_a_bus_without_a_meter_is_corrected_from_those_around_it():
    snapshot = streets(25)
    loop = Loop(snapshot)
    modelled = {bus.id: bus.vm_pu for bus in loop.post().buses}
    errors = {"b3": 0.004, "b7": 0.012}
    result = loop.post(buses=[{"id": bus, "measured_vm_pu": modelled[bus] + error} for bus, error in errors.items()])
    expected = {"busbar": 0, "b1": 0.002, "b3": 0.004, "b4": 0.006, "b19": 0.012, "b22": 0}  # b22: another street
    assert {bus: shifts(result, snapshot)[bus] for bus in expected} == pytest.approx(expected, abs=1e-5)


def test_a_meter_at_the_source_corrects_the_whole_grid():
    field = Field(1)
    field.real["sources"][0]["vm_pu"] += 0.01
    result = field.post(buses=[{"id": "mv", "measured_vm_pu": field.real["sources"][0]["vm_pu"]}])
    assert field.highest == pytest.approx(LIMIT, abs=5e-4)
    assert (result.status, result.warnings) == ("optimal", [])


@pytest.mark.parametrize("shown", [0, 1.11, 242, -1, 3.4e38])
def test_an_absurd_meter_is_named_and_changes_nothing(shown):
    field = Field().settle()
    before, result = field.result, field.post(buses=field.voltages(sawmill=shown))
    assert "measured_vm_pu of 'sawmill'" in warned(result)["implausible_meter"]
    assert powers(result) == pytest.approx(powers(before), abs=0.01)


@pytest.mark.parametrize(("share", "used"), [(0.29, True), (0.31, False)])
def test_a_current_is_believed_up_to_30_percent_of_the_rating(share, used):
    field = Field(1)
    result = field.post(
        lines=[{"id": "busbar_school", "measured_i_from_a": field.state.current_a["school"] + share * 270}]
    )
    assert (bool(result.model_errors), "implausible_meter" not in warned(result)) == (used, used)


@pytest.mark.parametrize("frozen_at", [1.045, 1.056])
def test_a_frozen_meter_cannot_walk_the_grid_away(frozen_at):
    field, highest = Field(metered=ENDS).settle(), []
    for _ in range(20):
        result = field.post(buses=field.voltages(**{"church-8": frozen_at}))
        highest.append(field.highest)
    assert "'church-8'" in warned(result)["meter_stuck"]
    assert "church-8" not in corrections(result)
    assert max(highest) < LIMIT + 0.015
    assert np.ptp(highest[-5:]) < 1e-4
    assert field.settle().result.warnings == []
    assert field.highest == pytest.approx(LIMIT, abs=1e-4)


def test_one_spike_lifts_a_limit_by_little_and_a_turn_for_the_worse_is_followed_at_once():
    field, rng = Field().settle(), random.Random(2)
    for _ in range(10):
        field.post(buses=field.voltages(lambda: rng.gauss(0, 2e-4)))
    field.post(buses=field.voltages(lambda: -0.03))
    assert field.highest < LIMIT + 0.02
    field.settle()
    field.real["sources"][0]["vm_pu"] += 0.02
    field.run_at(field.outputs)
    assert field.settle(1).highest < LIMIT + 0.01


def test_corrections_stay_between_posts_and_then_lapse():
    field = Field()
    blind, corrected = field.result, field.settle().result
    later = field.post(900)
    assert powers(later) == pytest.approx(powers(corrected), abs=1e-3)
    assert {error.age_s for error in later.model_errors} == {900}
    lapsed = field.post(1)
    assert (lapsed.model_errors, list(warned(lapsed))) == ([], ["old_reading"])
    assert powers(lapsed) == pytest.approx(powers(blind), abs=1e-3)


@pytest.mark.parametrize("earlier_posts", [0, 1])
def test_a_repeated_post_is_no_new_evidence(earlier_posts):
    field = Field().settle(earlier_posts)
    buses = field.voltages()
    first, again = field.post(buses=buses), field.post(0, buses=buses)
    assert corrections(again) == pytest.approx(corrections(first))
    assert powers(again) == pytest.approx(powers(first), abs=1e-3)


def test_the_model_is_run_at_the_measured_outputs_even_outside_a_capability():
    field = Field(1)
    field.run_at([complex(5, 4.9)] * len(field.outputs))
    result = field.post(buses=field.voltages(), devices=field.devices())
    assert max(map(abs, corrections(result).values())) < 1e-4
    assert list(warned(result)) == ["setpoint_not_followed"]


def test_a_setpoint_counts_as_far_as_the_sun_allows():
    field = Field(1)
    field.run_at([0j] * len(field.outputs))
    result = field.post(buses=field.voltages(), devices=[{"id": one["id"], "p_max_kw": 0} for one in field.devices()])
    assert max(map(abs, corrections(result).values())) < 1e-4


def test_an_output_in_watts_gives_way_to_the_setpoint():
    field = Field(1)
    result = field.post(buses=field.voltages(), devices=[{"id": "pv-school", "measured_p_kw": 21_000}])
    assert "'pv-school'" in warned(result)["implausible_meter"]
    assert max(map(abs, corrections(result).values())) < 1e-4


def test_the_first_post_needs_the_outputs():
    field = Field()
    without = Loop(village()).post(buses=field.voltages())
    assert (without.model_errors, list(warned(without))) == ([], ["meters_not_used"])
    assert len(Loop(village()).post(buses=field.voltages(), devices=field.devices()).model_errors) == len(EVERY)


def test_after_the_setpoints_have_expired_a_meter_may_tighten_a_limit_but_not_lift_it():
    field = Field(1)
    before = field.result
    field.run_at([0.4 * s.real for s in field.outputs])  # the adapter has fallen back
    result = field.post(61, buses=field.voltages())
    assert "valid_for_s" in warned(result)["meters_not_used"]
    assert field.highest < LIMIT + 1e-4
    assert result.welfare <= before.welfare + 1e-3

    field = Field(1.3)
    field.post(61, buses=field.voltages())
    assert field.highest < LIMIT + 1e-3


@pytest.mark.parametrize(("factor", "kept"), [(1.3, True), (0.8, False)])
def test_switching_keeps_only_the_corrections_that_urge_caution(factor, kept):
    field = Field(factor).settle()
    same = field.post(lines=[{"id": "busbar_school", "in_service": True}])
    assert {"church-8", "brook-5"} <= set(corrections(same))
    result = field.loop.post(lines=[{"id": "busbar_school", "in_service": False}])
    assert ("church-8" in corrections(result), "brook-5" in corrections(result)) == (kept, False)


def test_a_meter_on_a_dead_island_says_whether_it_is_dead():
    loop = Loop(streets())
    loop.post(lines=[{"id": "cable5", "in_service": False}])
    result = loop.post(buses=[{"id": "b7", "measured_vm_pu": 0.001}, {"id": "b8", "measured_vm_pu": 1.01}])
    assert ["'b7'" in warned(result)["implausible_meter"], "'b8'" in warned(result)["implausible_meter"]] == [
        False,
        True,
    ]
    assert (result.status, result.model_errors) == ("optimal", [])


def test_without_a_power_flow_the_meters_wait():
    loop = Loop(streets())
    modelled = loop.post().buses[-1].vm_pu
    loop.post(buses=[{"id": "b9", "measured_vm_pu": modelled + 0.004}])
    result = loop.post(loads=[{"id": "house9", "p_kw": 5000}], buses=[{"id": "b9", "measured_vm_pu": 1}])
    assert "no power flow" in warned(result)["meters_not_used"]
    assert corrections(result) == {"b9": pytest.approx(0.004, abs=1e-6)}


def test_an_island_without_a_power_flow_leaves_the_others_their_meters():
    snapshot = streets(45)
    snapshot["lines"] = [line for line in snapshot["lines"] if line["id"] not in ("cable20", "cable40")]
    snapshot["sources"] += [{"id": bus, "bus": bus} for bus in ("b20", "b40")]
    loop = Loop(snapshot)
    meters = [{"id": bus.id, "measured_vm_pu": bus.vm_pu + 0.004} for bus in loop.post().buses[5::20]]
    result = loop.post(loads=[{"id": "house39", "p_kw": 5000}], buses=meters)
    assert corrections(result) == pytest.approx({"b4": 0.004, "b44": 0.004}, abs=1e-6)
    assert "no power flow" in warned(result)["meters_not_used"]


def test_meters_that_agree_with_the_model_change_nothing_on_a_grid_with_every_kind_of_element():
    snapshot = hamlet() | {"timestamp": None}
    snapshot["buses"].append({"id": "bar", "vn_kv": 0.4})
    snapshot["lines"].append({"id": "link", "from_bus": "2", "to_bus": "bar", "r_ohm": 0, "x_ohm": 0})
    snapshot["loads"].append({"id": "shed", "bus": "bar", "p_kw": 5})
    loop = Loop(snapshot)
    first = loop.post()
    result = loop.post(**as_metered(first))
    assert len(result.model_errors) == 6 + 2 * 3 + 1
    assert max(abs(error.correction) for error in result.model_errors) < 1e-3
    assert powers(result) == pytest.approx(powers(first), abs=1e-3)
    assert warned(result).keys() == warned(first).keys()


@pytest.mark.parametrize("seed", range(12))
def test_on_any_grid_meters_that_agree_with_the_model_find_no_error(seed):
    loop = Loop(random_snapshot(seed))
    first = loop.post()
    result = loop.post(**as_metered(first))
    assert not {"implausible_meter", "meters_not_used"} & warned(result).keys() or first.buses[0].vm_pu is None
    assert all(abs(error.correction) < 1e-4 for error in result.model_errors if error.unit == "pu")
    assert result.welfare == pytest.approx(first.welfare, rel=1e-3, abs=1e-3)
