from datetime import timedelta

import pytest

import opfd
from examples.modbus.adapter import FALL_BACK_SHARE
from examples.modbus.day import CYCLE, MIDNIGHT, play, village
from examples.modbus.feeder import REVERT_SHARE, Feeder
from examples.modbus.plot import plot
from examples.modbus.power_flow import PowerFlow

NOON = MIDNIGHT + timedelta(hours=12)


@pytest.fixture(scope="module")
def stretch(service):
    """Twelve cycles at noon, with the link cut from the fourth to the tenth."""
    times = [NOON + n * CYCLE for n in range(12)]
    return list(play(service.url, times, lambda now: now in times[3:10]))


def capped(share):
    return [(device["bus"], complex(share * device["s_max_kva"])) for device in village()["devices"]]


def test_setpoints_are_held_until_they_expire_and_control_resumes(stretch):
    assert [sample.mode for sample in stretch] == ["fresh"] * 3 + ["held"] * 4 + ["fall-back"] * 3 + ["fresh"] * 2


def test_control_holds_the_feeder_at_limits_that_it_would_break(stretch):
    for sample in stretch:
        assert sample.uncontrolled.highest_voltage_pu > 1.07
        assert sample.uncontrolled.highest_loading_percent > 105
        if sample.mode != "fall-back":
            assert sample.controlled.highest_voltage_pu == pytest.approx(1.05, abs=5e-4)
            assert sample.controlled.highest_loading_percent < 100.5


def test_the_fall_back_reaches_the_inverters(stretch):
    assert stretch[8].delivered_kw == pytest.approx(sum(power.real for _, power in capped(FALL_BACK_SHARE)))
    assert stretch[8].delivered_kw < 0.6 * stretch[0].delivered_kw


@pytest.mark.parametrize("share", [FALL_BACK_SHARE, REVERT_SHARE])
def test_the_fall_back_is_safe_with_no_load(share):
    state = PowerFlow(village()).solve(1.015, capped(share))
    assert state.highest_voltage_pu <= 1.05
    assert state.highest_loading_percent <= 100


def test_the_inverters_revert_when_the_adapter_falls_silent():
    feeder = Feeder(village(), NOON)
    feeder.take_command(90, [1 + 0j] * len(village()["devices"]))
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
    plot(stretch, 1.05, tmp_path / "day.png")
    assert (tmp_path / "day.png").read_bytes().startswith(b"\x89PNG")
