"""Devices whose available power is not measured."""

import pytest

from tests.support.loop import Loop, warned


def farm(**device):
    """A roof of 100 kVA that the voltage limit curtails to about half."""
    return {
        "buses": [{"id": "busbar", "vn_kv": 0.4}, {"id": "farm", "vn_kv": 0.4}],
        "sources": [{"id": "grid", "bus": "busbar"}],
        "lines": [{"id": "lane", "from_bus": "busbar", "to_bus": "farm", "r_ohm": 0.35, "x_ohm": 0.04}],
        "devices": [{"id": "roof", "bus": "farm", "s_max_kva": 100, "p_max_kw": 90, "pf_min": 1} | device],
    }


def curtailed(**device):
    loop = Loop(farm(**device))
    setpoint = loop.post().setpoints[0].p_kw
    assert 45 < setpoint < 55
    return loop, setpoint


@pytest.mark.parametrize(("known", "off_kw", "warns"), [(True, -30, True), (False, -30, False), (False, 30, True)])
@pytest.mark.parametrize("is_posted", [False, True])
def test_an_output_below_a_cap_is_no_warning(known, off_kw, warns, is_posted):
    loop, setpoint = curtailed(p_max_known=known != is_posted)
    reading = {"id": "roof", "measured_p_kw": setpoint + off_kw} | ({"p_max_known": known} if is_posted else {})
    assert ("setpoint_not_followed" in warned(loop.post(devices=[reading]))) == warns


def test_an_unmeasured_output_below_a_cap_does_not_loosen_the_limits():
    loop, setpoint = curtailed(p_max_known=False)
    result = loop.post(buses=[{"id": "farm", "measured_vm_pu": 1.08}])
    assert "p_max_known" in warned(result)["meters_not_used"]
    assert result.setpoints[0].p_kw == pytest.approx(setpoint, abs=0.01)
    assert loop.post(buses=[{"id": "farm", "measured_vm_pu": 1.11}]).setpoints[0].p_kw < setpoint - 1


@pytest.mark.parametrize(
    ("p_max_off", "output_off", "warns"),
    [
        (0, None, True),
        (-0.5, None, True),
        (-3, -3, True),
        (-3, None, False),
        (-20, -20, False),  # a cloud
        (20, 0, False),
    ],
)
def test_an_available_power_that_repeats_the_curtailed_output(p_max_off, output_off, warns):
    loop, setpoint = curtailed()
    reading = {"id": "roof", "p_max_kw": setpoint + p_max_off}
    reading |= {} if output_off is None else {"measured_p_kw": setpoint + output_off}
    assert ("'roof'" in warned(loop.post(devices=[reading])).get("p_max_repeats_output", "")) == warns


def test_a_device_that_was_not_curtailed_may_repeat_its_output():
    loop = Loop(farm(p_max_kw=30))
    for p_kw in (30, 30, 29.5, 20):
        assert not warned(loop.post(devices=[{"id": "roof", "p_max_kw": p_kw, "measured_p_kw": p_kw}])).get(
            "p_max_repeats_output"
        )
