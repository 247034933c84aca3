"""The loop on an unbalanced grid, against a real one that differs from its model."""

import copy

import pytest

from opfd.schemas.problem import InputError
from tests.support.loop import Loop, warned
from tests.support.phases import by_matrices, lane, levels, solved, suburb

LIMIT = 1.06


class Field:
    def __init__(self, model, real):
        self.model, self.real, self.loop = model, real, Loop(model)
        self.post()

    def post(self, *after_s, **parts):
        """The devices follow at once."""
        self.result = self.loop.post(*after_s, **parts)
        devices = [
            device
            | dict.fromkeys(("p_min_kw", "p_max_kw"), point.p_kw)
            | dict.fromkeys(("q_min_kvar", "q_max_kvar"), point.q_kvar)
            | {"pf_min": None, "s_max_kva": 2 * device["s_max_kva"]}
            for device, point in zip(self.real["devices"], self.result.setpoints, strict=True)
        ]
        self.state = solved(self.real | {"devices": devices})
        self.levels = levels(self.state)
        return self.result

    def voltages(self, *buses):
        return [{"id": bus, "measured_vm_pu": [self.levels.get((bus, node)) for node in (1, 2, 3)]} for bus in buses]

    @property
    def highest(self):
        return max(self.levels.values())


def weak_neutral(factor):
    """The error is not the same on every phase."""
    real = lane(by_matrices)
    for line in real["lines"]:
        line["r_matrix_ohm"][3][3] *= factor
    return real


@pytest.mark.parametrize(
    "real",
    [weak_neutral(1.8), lane(by_matrices, ohm=0.065), lane(by_matrices, ohm=0.04)],
    ids=["neutral", "long", "short"],
)
def test_the_real_feeder_comes_to_rest_at_its_limit(real):
    field = Field(lane(by_matrices), real)
    assert abs(field.highest - LIMIT) > 0.005
    for _ in range(10):
        result = field.post(buses=field.voltages("one", "two", "three"))
    assert field.highest == pytest.approx(LIMIT, abs=3e-4)
    assert result.welfare == pytest.approx(solved(real).welfare, rel=2e-3)
    assert (result.status, result.warnings) == ("optimal", [])
    for place, level in levels(result).items():
        assert level == pytest.approx(field.levels[place], abs=2e-3), place
    limit, error = result.binding[0], result.model_errors[0]
    assert (limit.table, limit.limit, limit.bound) == ("buses", "v_max", LIMIT)
    assert limit.correction == pytest.approx(
        next(e.correction for e in result.model_errors if (e.id, e.phase) == (limit.id, limit.phase))
    )
    assert abs(error.measured - error.modelled) == max(abs(one.measured - one.modelled) for one in result.model_errors)


def test_a_bus_without_a_meter_takes_the_correction_of_its_own_phase():
    field = Field(lane(), lane())
    before = dict(field.levels)
    result = field.post(buses=[{"id": "two", "measured_vm_pu": [None, before["two", 2] + 0.01, None]}])
    shift = {place: level - field.levels[place] for place, level in levels(result).items()}
    assert [shift["two", 2], shift["three", 2]] == pytest.approx([0.01, 0.01], abs=1e-6)
    assert shift["one", 2] == pytest.approx((shift["busbar", 2] + 0.01) / 2, abs=1e-6)
    assert 0 < shift["busbar", 2] < 0.003
    assert [shift["two", 1], shift["two", 3], shift["mv", 2]] == pytest.approx([0, 0, 0], abs=1e-6)


def test_a_band_at_customers_is_moved_too():
    real = suburb()
    real["sources"][0]["vm_pu"] += 0.004
    field = Field(suburb(), real)
    assert not field.state.within_limits
    for _ in range(4):
        result = field.post(buses=[{"id": "house", "measured_vm_pu": [field.levels["house", node] for node in (1, 2)]}])
    assert max((one.value for one in field.state.violations), default=1.025) < 1.0251
    assert result.welfare == pytest.approx(solved(real).welfare, rel=2e-3)


@pytest.mark.parametrize(
    ("table", "name", "column"), [("lines", "to-one", "i_to_a"), ("transformers", "station", "i_lv_a")]
)
def test_a_current_comes_to_rest_at_its_limit(table, name, column):
    model = lane(ohm=0.005)
    model[table][0] |= {"i_max_a": 80} if table == "lines" else {"max_loading_percent": 22}
    real = copy.deepcopy(model) | {"loads": []}
    field = Field(model, real)
    full = 100 if table == "lines" else 22
    assert getattr(field.state, table)[0].loading_percent > 1.05 * full
    for _ in range(6):
        result = field.post(
            **{table: [{"id": name, f"measured_{column}": getattr(getattr(field.state, table)[0], column)}]}
        )
    assert getattr(field.state, table)[0].loading_percent == pytest.approx(full, rel=3e-3)
    assert getattr(result, table)[0].loading_percent == pytest.approx(full, rel=1e-4)
    limit, plain = (next(row for row in one.binding if row.id == name) for one in (result, solved(model)))
    assert (limit.bound, limit.correction > 0) == (pytest.approx(plain.bound), True)


def test_measured_outputs_count_even_beyond_a_capability():
    model = lane()
    fixed = [
        {"id": one["id"] + " pv", "bus": one["bus"], "phases": one["phases"], "p_kw": -27, "q_kvar": 15}
        for one in model["devices"]
    ]
    true = levels(solved(model | {"devices": [], "loads": model["loads"] + fixed}))
    result = Loop(model).post(
        buses=[{"id": "three", "measured_vm_pu": [true["three", node] for node in (1, 2, 3)]}],
        devices=[{"id": one["id"], "measured_p_kw": 27, "measured_q_kvar": -15} for one in model["devices"]],
    )
    assert [error.correction for error in result.model_errors] == pytest.approx([0, 0, 0], abs=1e-6)


def test_a_meter_far_off_is_named_with_its_phase_and_corrections_lapse():
    field = Field(lane(), lane())
    result = field.post(buses=[{"id": "one", "measured_vm_pu": [field.levels["one", 1] + 0.01, 230, None]}])
    assert "'one' on phase b is 230" in warned(result)["implausible_meter"]
    assert [error.phase for error in field.post(600).model_errors] == ["a"]
    late = field.post(600)
    assert (late.model_errors, list(warned(late))) == ([], ["old_reading"])


def test_an_island_without_a_power_flow_leaves_the_other_its_meters():
    model = lane()
    model["buses"] += [{"id": name, "vn_kv": 0.4} for name in ("feed", "far")]
    model["sources"].append({"id": "other", "bus": "feed"})
    model["lines"].append(model["lines"][0] | {"id": "thin", "from_bus": "feed", "to_bus": "far"})
    model["loads"].append({"id": "huge", "bus": "far", "p_kw": 1})
    field = Field(model, model)
    result = field.post(buses=field.voltages("one", "far"), loads=[{"id": "huge", "p_kw": 5000}])
    assert {error.id for error in result.model_errors} == {"one"}
    assert "no power flow" in warned(result)["meters_not_used"]


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (1.02, "Give a list"),
        ([1.02, 1.02], "This bus has b"),
        ([1.02, None, None], "This bus has b"),
        ([1] * 4, "1 to 3"),
    ],
)
def test_voltages_that_do_not_fit_the_bus_are_refused(value, words):
    with pytest.raises(InputError, match=words):
        Loop(suburb()).post(buses=[{"id": "spur", "measured_vm_pu": value}])


def test_a_load_is_judged_by_the_phases_that_lead_to_it():
    loop = Loop(suburb())
    assert "implausible_reading" not in warned(loop.post(loads=[{"id": "lights", "p_kw": 9}]))
    assert "'lights'" in warned(loop.post(loads=[{"id": "lights", "p_kw": 900}]))["implausible_reading"]
    model = lane(by_matrices, i_max_a=10)
    model["lines"][2] = by_matrices("service", "two", "three", "cn", i_max_a=10)
    assert "'three'" in warned(Loop(model).post(loads=[{"id": "three", "p_kw": 30}]))["implausible_reading"]
