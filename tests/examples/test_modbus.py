from datetime import timedelta

import pytest

import opfd
from examples.modbus.day import CYCLE, play, village
from examples.modbus.feeder import REVERT_SHARE, Feeder
from examples.modbus.plot import plot
from examples.modbus.points import FALL_BACK_SHARE
from examples.modbus.power_flow import PowerFlow
from examples.summer_day import MIDNIGHT

NOON = MIDNIGHT + timedelta(hours=12)


@pytest.fixture(scope="module")
def stretch(service):
    """Twelve cycles at noon, with the link cut from the fourth to the tenth."""
    times = [NOON + n * CYCLE for n in range(12)]
    return play(service.url, times, lambda now: now in times[3:10])


def capped(share):
    return [(device["bus"], complex(share * device["s_max_kva"])) for device in village()["devices"]]


def test_setpoints_are_held_until_they_expire_and_control_resumes(stretch):
    assert [sample.mode for sample in stretch] == ["fresh"] * 3 + ["held"] * 4 + ["fall-back"] * 3 + ["fresh"] * 2


def test_meters_bring_the_feeder_to_a_limit_that_the_model_alone_would_break(stretch, service):
    (blind,) = play(service.url, [NOON], lambda _: False, metered=False)
    assert blind.uncontrolled.highest_voltage_pu > 1.08
    assert blind.controlled.highest_voltage_pu > 1.06
    for sample in (stretch[2], stretch[6], stretch[11]):
        assert sample.controlled.highest_voltage_pu == pytest.approx(1.05, abs=3e-3)
    assert max(sample.controlled.highest_loading_percent for sample in stretch) < 100.5


def test_a_feeder_with_more_loads_than_one_request_can_read_is_controlled(service):
    snapshot = village()
    snapshot["loads"] = [
        load | {"id": f"{load['id']}-{flat}", "p_kw": load["p_kw"] / 4, "q_kvar": load["q_kvar"] / 4}
        for load in snapshot["loads"]
        for flat in range(4)
    ]
    *_, last = play(service.url, [NOON + n * CYCLE for n in range(4)], lambda _: False, snapshot=snapshot)
    assert last.mode == "fresh"
    assert last.controlled.highest_voltage_pu == pytest.approx(1.05, abs=3e-3)


def test_the_fall_back_reaches_the_inverters(stretch):
    assert stretch[8].delivered_kw == pytest.approx(sum(power.real for _, power in capped(FALL_BACK_SHARE)))
    assert stretch[8].delivered_kw < 0.6 * stretch[0].delivered_kw


@pytest.mark.parametrize("share", [FALL_BACK_SHARE, REVERT_SHARE])
def test_the_fall_back_is_safe_with_no_load(share):
    state = Feeder(village(), NOON).physics.solve(1.015, capped(share))
    assert state.highest_voltage_pu <= 1.05
    assert state.highest_loading_percent <= 100


def test_the_inverters_revert_when_the_gateway_falls_silent():
    feeder = Feeder(village(), NOON)
    for number, value in enumerate([1, 0] * len(village()["devices"]) + [90]):
        feeder.take_command(number, value)
    feeder.move_to(NOON + CYCLE)
    assert set(feeder.outputs_kva()) == {1}
    feeder.move_to(NOON + 2 * CYCLE)
    assert feeder.outputs_kva() == [power for _, power in capped(REVERT_SHARE)]


def test_the_feeders_own_physics_agree_with_the_solvers():
    snapshot = village()
    result = opfd.solve(snapshot)
    points = zip(snapshot["devices"], result.setpoints, strict=True)
    injections = [(device["bus"], complex(point.p_kw, point.q_kvar)) for device, point in points]
    injections += [(load["bus"], -complex(load["p_kw"], load["q_kvar"])) for load in snapshot["loads"]]
    state = PowerFlow(snapshot).solve(snapshot["sources"][0]["vm_pu"], injections)
    assert state.highest_voltage_pu == pytest.approx(max(bus.vm_pu for bus in result.buses), abs=1e-4)
    assert state.highest_loading_percent == pytest.approx(max(line.loading_percent for line in result.lines), abs=0.05)


def test_the_plot_is_written(stretch, tmp_path):
    plot(stretch, stretch, 1.05, tmp_path / "day.png")
    assert (tmp_path / "day.png").read_bytes().startswith(b"\x89PNG")
