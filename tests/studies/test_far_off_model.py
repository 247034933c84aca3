"""Meters that are far from the model: when they are believed, and what the real grid then does."""

import copy

import pytest

import opfd
from tests.promises.combinations import network
from tests.support.loop import Loop, warned
from tests.support.solving import changed

MODELS = pytest.mark.parametrize("model", [[], ["unbalanced"]], ids=["balanced", "unbalanced"])
HOUSES = ("one", "two", "three")


class Field:
    """A loop on `model`, whose devices and meters are on `real`."""

    def __init__(self, model, real, metered=HOUSES):
        self.real, self.metered, self.loop = real, metered, Loop(model)
        self.post()

    def post(self, **parts):
        self.result, fixed = self.loop.post(**parts), copy.deepcopy(self.real)
        for device, point in zip(fixed.pop("devices"), self.result.setpoints, strict=True):
            place = {name: device[name] for name in ("bus", "phases") if name in device}
            fixed["loads"].append(place | {"id": f"pv {point.id}", "p_kw": -point.p_kw, "q_kvar": -point.q_kvar})
        self.state = opfd.solve(fixed)
        return self.result

    def voltages(self, **wrong_by):
        def shown(bus):
            by = wrong_by.get(bus, 0)
            phases = [row.vm_pu + by for row in self.state.nodes or () if row.bus == bus and row.vm_pu]
            return phases or next(row.vm_pu + by for row in self.state.buses if row.id == bus)

        return [{"id": bus, "measured_vm_pu": shown(bus)} for bus in self.metered]

    def settle(self, posts=10):
        for _ in range(posts):
            self.post(buses=self.voltages())
        return self

    def excess(self, *limits):
        """Of the real grid, as a share of the limit."""
        return max((abs(one.value / one.bound - 1) for one in self.state.violations if one.limit in limits), default=0)


def corrected(result):
    return {error.id for error in result.model_errors}


@MODELS
@pytest.mark.parametrize("error", [0.048, 0.06, 0.2])
def test_meters_that_agree_are_believed_however_far_the_source_is_off(model, error):
    real = network(model)
    field = Field(changed(real, "sources", vm_pu=1.01 - error), real).settle()
    assert field.excess("v_max") < 1e-3
    assert field.excess("ampacity") < 5e-3
    assert (field.result.status, corrected(field.result)) == ("optimal", set(HOUSES))
    assert "implausible_meter" not in warned(field.result)
    if error > 0.05:
        assert "vm_pu of the source 'grid' and the tap_pos of 'station'" in warned(field.result)["model_far_off"]


@MODELS
def test_a_wrong_tap_is_named_where_a_meter_clears_the_source(model):
    real = changed(network(model), "transformers", tap_step_percent=3)
    field = Field(changed(real, "transformers", tap_pos=2), real, ("mv", *HOUSES))
    assert field.excess("v_max") > 0.005
    assert field.settle().excess("v_max") < 1e-3
    assert warned(field.result)["model_far_off"].endswith("Check the tap_pos of 'station'.")


@MODELS
def test_an_offset_reaches_the_unmetered_busbar(model):
    real = changed(changed(network(model), "sources", vm_pu=1.08), "devices", p_max_kw=0, pf_min=1)
    result = Field(changed(real, "sources", vm_pu=1.01), real, ("three",)).settle(2).result
    busbar = next(one for one in result.violations if one.id == "busbar")
    assert (result.within_limits, busbar.value) == (False, pytest.approx(1.08, abs=0.004))


@MODELS
def test_a_moderate_error_on_one_feeder_does_not_loosen_the_limits_of_another(model):
    real = network(model)
    real["loads"].append({"id": "unknown", "bus": "three", "p_kw": 34, "q_kvar": 0})
    field = Field(network(model), real, ("two", "three")).settle(3)
    assert -0.04 < min(error.correction for error in field.result.model_errors) < -0.03
    shown, true = (next(bus.vm_pu for bus in one.buses if bus.id == "spur") for one in (field.result, field.state))
    assert shown == pytest.approx(true, abs=0.003)


def test_currents_are_higher_where_the_real_voltage_is_lower():
    real = changed(changed(network([]), "sources", vm_pu=0.96), "lines", "to-one", i_max_a=50)
    field = Field(changed(real, "sources", vm_pu=1.02), real)
    assert field.excess("ampacity") > 0.04
    assert field.settle().excess("ampacity") == 0
    shown, true = (one.lines[0].loading_percent for one in (field.result, field.state))
    assert (shown, true) == (pytest.approx(100), pytest.approx(99, abs=1))


@MODELS
@pytest.mark.parametrize(("source_pu", "wrong_by"), [(1.01, 0.08), (1.01, -0.08), (0.94, 0.08), (0.94, -0.07)])
def test_one_meter_against_those_around_it_is_ignored(model, source_pu, wrong_by):
    real = network(model)
    field = Field(changed(real, "sources", vm_pu=source_pu), real).settle()
    before, result = field.result, field.post(buses=field.voltages(two=wrong_by))
    assert "'two'" in warned(result)["implausible_meter"]
    assert "'three'" not in warned(result)["implausible_meter"]
    assert result.welfare == pytest.approx(before.welfare, rel=2e-3)


@MODELS
@pytest.mark.parametrize("times", [0, 3**-0.5, 3**0.5, 100, 230])
def test_meters_that_agree_on_an_impossible_value_are_not_believed(model, times):
    field = Field(network(model), network(model))
    value = [times] * 3 if model else times
    result = field.post(buses=[{"id": bus, "measured_vm_pu": value} for bus in HOUSES])
    assert (result.model_errors, list(warned(result))) == ([], ["implausible_meter"])


@MODELS
def test_the_only_meter_is_believed_beyond_its_limit_and_stays_believed_once_relieved(model):
    real = network(model)
    field = Field(changed(real, "sources", vm_pu=0.95), real, ("three",))
    limit = real["buses"][4]["v_max_pu"]
    assert max(one.value for one in field.state.violations if one.id == "three") > limit + 0.005
    for _ in range(25):
        field.post(after_s=50, buses=field.voltages(three=-1e-4))
    assert not [one for one in field.state.violations if one.id == "three" and one.value > limit + 1e-3]
    assert {error.age_s for error in field.result.model_errors} == {0}


def test_the_only_meter_is_not_believed_inside_its_limit():
    field = Field(network([]), network([]), ("three",))
    result = field.post(buses=field.voltages(three=-0.08))
    assert (result.model_errors, list(warned(result))) == ([], ["implausible_meter"])


def test_meters_that_are_posted_in_turn_bear_each_other_out():
    real = network([])
    field = Field(changed(real, "sources", vm_pu=0.94), real).settle(3)
    assert "implausible_meter" not in warned(field.post(buses=field.voltages()[:1]))


@MODELS
@pytest.mark.parametrize("over", [0.003, 0.012])
def test_smoothing_never_hides_a_meter_beyond_its_limit(model, over):
    real = changed(changed(network(model), "devices", p_max_kw=0, pf_min=1), "sources", vm_pu=1.03)
    real["buses"][4]["v_max_pu"] = 1.06
    field = Field(real, real, ("three",))
    for turn in range(8):
        assert field.post(buses=field.voltages(three=1e-4 * (-1) ** turn)).within_limits
    result = field.post(buses=[{"id": "three", "measured_vm_pu": [1.06 + over, None, None] if model else 1.06 + over}])
    assert (result.status, result.within_limits) == ("infeasible", False)
    assert "three" in {one.id for one in result.violations}


@MODELS
def test_a_current_far_from_the_model_is_believed_beyond_its_limit_or_with_another(model):
    loop = Loop(network(model))
    amperes = loop.post().lines[3].i_from_a

    def answer(**shown):
        return Loop(network(model)).post(
            lines=[{"id": "to-spur"} | {f"measured_i_{end}_a": value for end, value in shown.items()}],
            devices=[{"id": bus, "measured_p_kw": 0, "measured_q_kvar": 0} for bus in HOUSES],
        )

    assert not answer(to=amperes + 30).model_errors
    assert len(answer(**{"to": amperes + 30, "from": amperes + 31}).model_errors) == 2
    assert [(one.id, one.limit) for one in answer(to=70).violations] == [("to-spur", "ampacity")]
    assert answer(**{"to": 70, "from": amperes}).within_limits
    assert not answer(to=70_000).model_errors


@MODELS
@pytest.mark.parametrize(
    ("kind", "p_kw", "is_used"),
    [("pv", -9, False), ("pv", -0.2, True), ("pv", 40, False), ("storage", -9, True), ("load", 9, False)],
)
def test_an_output_that_the_device_cannot_have_is_ignored(model, kind, p_kw, is_used):
    real = changed(network(model), "devices", "two", kind=kind, pf_min=None, utility={"kind": "linear", "weight": 0.2})
    field = Field(real, real)
    result = field.post(buses=field.voltages(), devices=[{"id": "two", "measured_p_kw": p_kw}])
    assert ("sign of: 'two'" not in warned(result).get("implausible_meter", "")) == is_used
    assert is_used or max(abs(error.correction) for error in result.model_errors) < 1e-5
