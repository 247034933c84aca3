"""Taps and envelopes in the measurement loop."""

import copy
import re

import orjson
import pytest

import opfd
from examples.modbus.day import village
from opfd.formats.snapshot.stored_readings import dump_readings, notes_in
from tests.support.loop import Loop, warned
from tests.support.phases import levels
from tests.support.snapshots import EXAMPLES
from tests.support.tap_day import NARROW, play, play_eagerly, tapped_village

ENVELOPES = {"goal": "envelopes"}


def fixed_at(snapshot, result):
    """The power flow at the result's setpoints and taps."""
    grid = copy.deepcopy(snapshot)
    grid["transformers"][0]["tap_pos"] = result.taps[0].tap_pos if result.taps else 0
    for device, point in zip(grid.pop("devices"), result.setpoints, strict=True):
        place = {name: device[name] for name in ("bus", "phases") if name in device} | {"id": f"pv {point.id}"}
        grid["loads"].append(place | {"p_kw": -point.p_kw, "q_kvar": -point.q_kvar})
    return opfd.solve(grid, taps="held")


def with_longer_cables(snapshot):
    ohms = ("r_ohm", "x_ohm", "r0_ohm", "x0_ohm")
    return snapshot | {"lines": [one | {n: 1.2 * one[n] for n in ohms if n in one} for one in snapshot["lines"]]}


@pytest.mark.parametrize(("band", "most_moves"), [(None, 5), (NARROW, 10)])
def test_a_tap_does_not_hunt(band, most_moves):
    steady, eager = (how(tapped_village(1.25, 4, band), range(480, 960, 8)) for how in (play, play_eagerly))
    assert 1 <= steady.moves <= most_moves < eager.moves
    assert {one.status for one in steady.results} == {"optimal"}
    assert steady.welfare > 0.995 * eager.welfare
    assert not any("tap_not_confirmed" in warned(one) for one in steady.results)


def test_a_tap_that_has_turned_back_rests_unless_the_limits_need_it():
    loop = Loop(tapped_village())

    def answer(position, source_pu, after_s=10):
        tap, source = {"id": "station", "tap_pos": position}, {"id": "grid", "vm_pu": source_pu}
        return loop.post(after_s, transformers=[tap], sources=[source]).taps[0].tap_pos

    high = answer(0, 1.015)
    low = answer(high, 0.96)
    assert low < high
    assert answer(low, 1.015) == low
    assert answer(low, 1.015, after_s=1801) == high
    assert answer(high, 0.92) < high
    assert answer(high, 1.015) == high
    assert answer(low, 1.015) == high  # a move by hand ends the rest


def test_meters_at_the_posted_position_correct_the_result_at_another():
    model = tapped_village()
    real, loop = with_longer_cables(model), Loop(model)
    before = fixed_at(real, loop.post(options={"taps": "held"}))
    result = loop.post(
        buses=[{"id": bus.id, "measured_vm_pu": bus.vm_pu} for bus in before.buses],
        transformers=[{"id": "station", "measured_i_lv_a": before.transformers[0].i_lv_a + 20}],
    )
    after = fixed_at(real, result)
    assert result.taps[0].tap_pos > 0
    assert 0.004 < max(abs(error.correction) for error in result.model_errors if error.unit == "pu") < 0.012
    assert [bus.vm_pu for bus in result.buses] == pytest.approx([bus.vm_pu for bus in after.buses], abs=0.003)
    assert result.transformers[0].i_lv_a == pytest.approx(after.transformers[0].i_lv_a + 20, abs=3)
    assert {one.bound for one in result.binding if one.limit == "v_max"} <= {1.05}


def test_so_they_do_on_an_unbalanced_feeder():
    model = orjson.loads((EXAMPLES / "four-wire.json").read_bytes())
    model["transformers"][0] |= {"tap_controllable": True, "tap_min": 0, "tap_max": 1, "tap_step_percent": 1.5}
    real, loop = with_longer_cables(model), Loop(model)
    before = levels(fixed_at(real, loop.post(options={"taps": "held"})))
    buses = sorted({device["bus"] for device in model["devices"]})
    result = loop.post(
        buses=[{"id": bus, "measured_vm_pu": [before.get((bus, n)) for n in (1, 2, 3)]} for bus in buses]
    )
    got, want = levels(result), levels(fixed_at(real, result))
    assert result.taps[0].tap_pos == 1
    assert max(abs(error.correction) for error in result.model_errors) < 0.012
    assert all(got[key] == pytest.approx(want[key], abs=0.004) for key in want if key[0] in buses)


def test_a_tap_counts_as_moved_only_once_it_is_posted():
    loop = Loop(tapped_village())
    (tap,) = loop.post().taps
    assert tap.tap_pos != 0
    assert "tap_not_confirmed" not in warned(loop.post(0))
    assert "station" in warned(loop.post())["tap_not_confirmed"]
    for position in (0, tap.tap_pos):
        assert "tap_not_confirmed" not in warned(loop.post(transformers=[{"id": "station", "tap_pos": position}]))
    assert "tap_not_confirmed" not in warned(loop.post())


def test_after_envelopes_meters_need_the_outputs():
    loop, meter = Loop(village()), [{"id": "sawmill", "measured_vm_pu": 1.02}]
    envelopes = loop.post(options=ENVELOPES).envelopes
    result = loop.post(options=ENVELOPES, buses=meter)
    assert "measured_p_kw" in warned(result)["meters_not_used"]
    assert not result.model_errors

    outputs = [{"id": one.id, "measured_p_kw": one.export_kw / 4} for one in envelopes]
    result = loop.post(options=ENVELOPES, buses=meter, devices=outputs)
    assert [error.id for error in result.model_errors] == ["sawmill"]
    assert not {"meters_not_used", "setpoint_not_followed"} & set(warned(result))

    beyond = next(one.export_kw + 6 for one in result.envelopes if one.id == "pv-sawmill")
    result = loop.post(options=ENVELOPES, devices=[{"id": "pv-sawmill", "measured_p_kw": beyond}])
    assert "envelope" in warned(result)["setpoint_not_followed"]


def test_a_record_without_taps_and_envelopes_still_opens():
    loop = Loop(village())
    loop.post()
    notes = {name: own for name, own in notes_in(loop.record).items() if not re.search("/taps|_kw|rests/", name)}
    loop.record = dump_readings(loop.tables, notes)
    assert loop.post(buses=[{"id": "sawmill", "measured_vm_pu": 1.055}]).model_errors
