"""What reaches the devices, with the real service and a real Modbus device."""

import math
import threading

import httpx
import pytest

from opfd.gateway.clock import Instant
from opfd.gateway.network_loop import COMPARE_EVERY_S, COMPARE_FAULTY_S
from tests.gateway.rig import FALLBACK_KW, farm

SUN = "rtu,holding 0,float32,read,NET,devices,roof,p_max_kw"
POWER = f"rtu,holding 100,float32,write,NET,setpoints,roof,p_kw,{FALLBACK_KW}"
TIMER = "rtu,holding 110,uint16,write,NET,control,,valid_for_s,0"
TAP = [
    "rtu,holding 10,int16,read,NET,transformers,station,tap_pos",
    "rtu,holding 112,int16,write,NET,taps,station,tap_pos",
]
SHED = {"id": "shed", "bus": "farm", "s_max_kva": 10, "pf_min": 1}
SHED_POWER = "rtu,holding 104,float32,write,NET,setpoints,shed,p_kw,1"


@pytest.fixture
def run(rig, device):
    return lambda *rows, **more: rig(rows, {"rtu": {"protocol": "modbus", "port": device.port}}, **more)


def changed(**fields):
    return lambda result: httpx.Response(200, json=result | fields)


def unreachable(_result):
    raise httpx.ConnectError("The link is cut.")


def test_setpoints_are_written_with_the_time_for_which_they_hold(run, device):
    site = run(SUN, POWER, TIMER, "rtu,holding 111,uint16,write,NET,control,,active,0")
    assert site.cycle() == "fresh"
    assert device.commanded(100) == pytest.approx(site.setpoint().p_kw)
    assert 20 < device.commanded(100) < 30
    assert device.words(110, 2) == [30, 1]


@pytest.mark.parametrize(
    "answer",
    [
        unreachable,
        *(lambda _, status=status: httpx.Response(status) for status in (401, 409, 422, 503)),
        lambda _: httpx.Response(200, text="<html>"),
        changed(status="time_limit", within_limits=False),
        changed(goal="state"),
        changed(valid_until="2026-06-21T11:00:00Z"),
        changed(setpoints=[]),
        changed(setpoints=[{"id": id, "p_kw": 0, "q_kvar": 0, "curtailed_kw": 9} for id in ("roof", "new")]),
        changed(setpoints=[{"id": "roof", "p_kw": "NaN", "q_kvar": 0, "curtailed_kw": 0}]),
        changed(setpoints=[{"id": "roof", "p_kw": 30, "q_kvar": -9, "curtailed_kw": 0}]),
    ],
)
def test_without_a_usable_result_the_last_setpoints_hold_until_they_expire(run, device, answer):
    site = run(SUN, POWER, TIMER)
    site.cycle()
    first = device.commanded(100)
    device.set(0, 12)
    site.line.answer = answer
    assert (site.cycles(2), device.commanded(100)) == (["held", "held"], first)
    assert (site.cycle(), device.commanded(100), device.words(110)) == ("fall-back", FALLBACK_KW, [0])
    assert site.metric("fallback", network=site.network) == 1
    site.line.answer = None
    assert (site.cycle(), device.commanded(100)) == ("fresh", pytest.approx(12))


def test_a_solve_that_stops_early_within_the_limits_is_written(run):
    site = run(SUN, POWER)
    site.line.answer = changed(status="time_limit")
    assert site.cycle() == "fresh"


def test_setpoints_that_cannot_keep_a_limit_are_written_and_the_cause_is_logged_once(run, device, logged):
    grid = farm()
    grid["buses"][1]["v_min_pu"] = 1.049
    site = run(SUN, POWER, grid=grid)
    assert site.cycles(2) == ["fresh", "fresh"]
    assert site.metric("posts_total", outcome="infeasible") == 2
    assert device.commanded(100) == pytest.approx(site.setpoint().p_kw)
    assert sum("'code': 'infeasible'" in entry for entry in logged) == 1


@pytest.mark.parametrize("later", [Instant(-3600, 30), Instant(30, 1)], ids=["clock set back", "machine suspended"])
def test_setpoints_expire_by_either_clock(run, later):
    site = run(SUN, POWER)
    site.line.answer = changed(valid_until="2099-01-01T00:00:00Z")
    assert site.cycle() == "fresh"
    site.line.answer, site.now = unreachable, Instant(*map(sum, zip(site.now, later, strict=True)))
    assert site.cycle(0) == "fall-back"


def test_a_clock_far_ahead_of_the_service_is_named(run, logged):
    site = run(SUN, POWER)
    assert site.cycle(after_s=100 * 365 * 86_400) == "fall-back"
    assert any("Compare the clocks" in entry for entry in logged)


def test_no_setpoints_rest_on_a_bad_reading_and_the_services_own_expire_too(run, device):
    site = run(SUN, POWER)
    site.cycle()
    valid_until = site.client.get_setpoints(site.network).valid_until
    device.set(0, math.nan)
    assert site.cycles(3) == ["held", "held", "fall-back"]
    assert site.posted("devices") == [{"id": "roof", "quality": "invalid"}]
    assert site.client.get_setpoints(site.network).valid_until == valid_until


def test_a_point_that_is_not_required_may_fail_unless_all_do(run, device):
    voltage = "rtu,holding 2,float32,read,NET,sources,grid,vm_pu,,,no"
    device.set(2, 230)  # The service would refuse the whole post for this.
    site = run(f"{SUN},,,no", voltage, POWER)
    assert site.cycle() == "fresh"
    assert site.posted("sources") == [{"id": "grid", "quality": "invalid"}]
    device.set(0, math.inf)
    assert site.cycle() == "held"


def test_a_reading_that_the_service_sets_aside_is_missing_too(run, device):
    device.set(2, 1e6)
    assert run(SUN, "rtu,holding 2,float32,read,NET,loads,dairy,p_kw", POWER).cycle() == "fall-back"


def test_a_value_that_does_not_fit_its_register_keeps_every_setpoint_back(run, device, logged):
    tenths_of_watts = "rtu,holding 100,int16,write,NET,setpoints,roof,p_kw,3,0.0001"
    site = run(SUN, tenths_of_watts, SHED_POWER, grid=farm(devices=[*farm()["devices"], SHED]))
    assert (site.cycle(), device.words(100), device.commanded(104)) == ("fall-back", [30_000], 1)
    assert any("does not fit the type int16" in entry for entry in logged)


def test_after_a_write_that_fails_halfway_all_fall_back_until_every_device_answers(run, device):
    site = run(SUN, POWER, SHED_POWER, TIMER, grid=farm(devices=[*farm()["devices"], SHED]))
    assert site.cycle() == "fresh"
    device.set_words(device.LOCK, 104)
    assert (site.cycle(), device.commanded(100), device.words(110)) == ("fall-back", FALLBACK_KW, [0])
    assert site.cycles(5) == ["fall-back"] * 5
    assert [post.get("goal") for post in site.line.posts[-5:]] == ["state"] * 5
    assert site.metric("unwritten_points", network=site.network) == 1
    device.set_words(device.LOCK, 0)
    assert (site.cycle(), device.commanded(104)) == ("fall-back", 1)
    assert site.cycle() == "fresh"


def test_a_device_that_is_not_controllable_gets_its_fall_back_and_may_be_unreachable(run, device):
    flag = "rtu,holding 4,uint16,read,NET,devices,shed,controllable"
    site = run(SUN, flag, POWER, SHED_POWER, grid=farm(devices=[*farm()["devices"], SHED]))
    assert (site.cycle(), device.commanded(104)) == ("fresh", 1)
    assert device.commanded(100) == pytest.approx(site.setpoint().p_kw)
    device.set_words(device.LOCK, 104)
    assert site.cycles(2) == ["fresh", "fresh"]


def test_setpoints_wait_until_the_tap_has_arrived(run, device):
    site = run(SUN, POWER, *TAP, grid=farm(station={"tap_controllable": True}))
    assert (site.cycles(4), device.commanded(100)) == (["fall-back"] * 4, FALLBACK_KW)
    (position,) = device.words(112)
    assert position > 0
    device.set_words(10, position)
    assert (site.cycle(), device.commanded(100)) == ("fresh", pytest.approx(40))
    device.set_words(10, 0)  # Someone moves it back, and the setpoints that have not expired are no longer safe.
    assert (site.cycle(), device.commanded(100)) == ("fall-back", FALLBACK_KW)


def test_a_tap_goes_to_its_fall_back_only_when_its_last_move_has_expired(run, device):
    site = run(SUN, POWER, TAP[0], f"{TAP[1]},0", grid=farm(station={"tap_controllable": True}))
    site.cycle()
    site.line.answer = unreachable
    site.cycles(2)
    assert device.words(112) != [0]
    site.cycle()
    assert device.words(112) == [0]


def test_a_move_that_is_no_longer_wanted_is_revoked_before_the_setpoints_are_written(run, device):
    site = run(SUN, POWER, *TAP, grid=farm(station={"tap_controllable": True}))
    site.cycle()
    assert device.words(112) != [0]
    site.line.answer = changed(taps=[{"id": "station", "tap_pos": 0, "ratio": 1}])
    assert (site.cycle(), device.words(112)) == ("fresh", [0])


def test_a_bank_is_switched_like_a_tap(run, device):
    reactor = {"id": "reactor", "bus": "farm", "q_kvar": 30, "steps": 2, "step": 0, "step_controllable": True}
    rows = "rtu,holding 10,int16,read,NET,shunts,reactor,step", "rtu,holding 112,int16,write,NET,shunts,reactor,step"
    site = run(SUN, POWER, *rows, grid=farm(shunts=[reactor]))
    assert (site.cycle(), device.words(112)) == ("fall-back", [2])
    device.set_words(10, 2)
    assert site.cycle() == "fresh"


def test_a_device_with_steps_gets_its_step(run, device):
    percent = "rtu,holding 100,uint16,write,NET,setpoints,roof,step,0,0.01"
    assert run(SUN, percent, grid=farm({"p_steps": [0, 0.3, 0.6, 1]})).cycle() == "fresh"
    assert device.words(100) == [60]


def test_envelopes_are_written_rounded_down(run, device):
    limit = "rtu,holding 100,uint16,write,NET,envelopes,roof,export_kw,5"
    site = run(SUN, limit, settings='[options]\ngoal = "envelopes"\nload_margin_percent = 50')
    assert site.cycle() == "fresh"
    assert device.words(100) == [math.floor(site.client.get_envelopes(site.network).envelopes[0].export_kw)]
    device.set(0, math.nan)
    assert site.cycle() == "held"
    assert site.metric("posts_total", outcome="state") == 1


def test_a_sites_envelope_stands_for_those_of_its_devices(run, device):
    limit = "rtu,holding 100,uint16,write,NET,site_envelopes,farm,export_kw,5"
    grid = farm({"site": "farm"}, sites=[{"id": "farm", "export_max_kw": 12}])
    assert run(SUN, limit, grid=grid, settings='[options]\ngoal = "envelopes"').cycle() == "fresh"
    assert device.words(100) == [12]


def test_a_network_without_commands_is_only_watched(run):
    site = run(SUN, settings='[options]\ngoal = "state"')
    assert (site.cycle(), site.metric("posts_total", outcome="state")) == ("watching", 1)


def test_the_phases_of_a_meter_are_posted_as_a_list(run, device):
    device.set(2, 240)
    device.set(4, 235)
    rows = [
        f"rtu,holding {address},float32,read,NET,buses,farm,measured_v_kv,,0.001,,,{phase}"
        for address, phase in ((2, "a"), (4, "C"))
    ]
    site = run(SUN, POWER, *rows, grid=farm({"phases": "a"}))
    assert site.cycle() == "fresh"
    assert site.posted("buses") == [
        {"id": "farm", "timestamp": "2026-06-21T12:00:10Z", "measured_v_kv": [0.24, None, 0.235]}
    ]


def test_a_network_that_is_replaced_is_compared_again(run, device, logged):
    site = run(SUN, POWER)
    site.cycle()
    site.client.put_network(site.network, farm(devices=[*farm()["devices"], SHED]))
    assert site.cycles(3) == ["held", "held", "fall-back"]
    assert site.cycle(COMPARE_EVERY_S) == "fall-back"
    assert any("does not fit the stored network" in entry and "'shed'" in entry for entry in logged)
    site.client.put_network(site.network, farm())
    assert site.cycle(COMPARE_FAULTY_S) == "fresh"


def test_one_network_in_trouble_does_not_stop_another(run, device):
    site = run(SUN, POWER, *(row.replace("NET", "not-stored").replace("100", "104") for row in (SUN, POWER)))
    assert (site.cycle(), site.gateway.networks["not-stored"].mode) == ("fresh", "fall-back")
    assert device.commanded(104) == FALLBACK_KW


def test_networks_are_posted_at_once_up_to_the_limit(run, network_id):
    names = [f"{network_id}-{number}" for number in range(5)]
    site = run(SUN, *(SUN.replace("NET", name) for name in names), settings="[service]\nconcurrency = 3")
    for name in names:
        site.client.put_network(name, farm())
    three_at_once, threads = threading.Barrier(3), set()

    def answer(result):
        threads.add(threading.get_ident())
        three_at_once.wait(30)
        return httpx.Response(200, json=result)

    site.line.answer = answer
    site.cycle()
    assert (site.metric("posts_total", outcome="optimal"), len(threads)) == (6, 3)
