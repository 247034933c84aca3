"""InvControl and CapControl under controls=followed, against the OpenDSS engine."""

import pytest

from opfd.formats.load import convert
from opfd.schemas.options import ReadOptions
from tests.support.opendss_controls import (
    CURVES,
    MODES,
    USES_CURVES,
    controlled_feeder,
    difference,
    engine_voltages,
    state_of,
    voltages_of,
)
from tests.support.opendss_scripts import LANE, codes, read, refusal
from tests.support.solving import solved

STREET = f"""New Circuit.street basekv=0.4 pu=1.03 bus1=a mvasc3=10 mvasc1=10
New Line.cable bus1=a bus2=b r1=0.4 x1=0.25 r0=1.2 x0=0.8 c1=0 c0=0 length=0.3
New Load.house phases=1 bus1=b.3 kv=0.23 kw=2 vmaxpu=1.2
New PVSystem.roof phases=1 bus1=b.1 kv=0.23 kva=10 pmpp=9 vmaxpu=1.3
New PVSystem.barn bus1=b kv=0.4 kva=30 pmpp=24 irradiance=0.9 vmaxpu=1.3
{CURVES}"""
VALLEY = """New Circuit.valley basekv=12.47 bus1=a mvasc3=150 mvasc1=130
New Line.trunk bus1=a bus2=b r1=0.3 x1=0.6 r0=0.7 x0=1.6 c1=0 c0=0 length=5
New Load.mill bus1=b kv=12.47 kw=4000 pf=0.85 vminpu=0.7
Set VoltageBases=[12.47]
CalcVoltageBases
New Capacitor.bank bus1=b kv=12.47 kvar=3200 numsteps=4 states=[1 0 0 0]
"""
SWITCHED = VALLEY + "New CapControl.c capacitor=bank element=line.trunk ptratio=60 "
HUNTS = "regulators_unsettled"


def with_control(words, before=""):
    return f"{STREET}{before}\nNew InvControl.i {USES_CURVES} {words}"


def error_of(script):
    return difference(state_of(script, controls="followed"), engine_voltages(script))


def messages(feeder, code):
    return " ".join(notice.message for notice in feeder.warnings if notice.code == code)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("reference", ["varaval", "varmax"])
def test_each_mode_agrees_with_the_engine(mode, reference):
    script = with_control(f"{mode} refreactivepower={reference}")
    assert error_of(script) < 2e-5 < 1e-3 < difference(state_of(script), engine_voltages(script))


@pytest.mark.parametrize(
    ("before", "words"),
    [
        ("BatchEdit PVSystem..* kvarmax=3 kvarmaxabs=1", "mode=voltvar"),
        ("BatchEdit PVSystem..* kvarmax=3 kvarmaxabs=2", "mode=voltvar refreactivepower=varmax"),
        ("PVSystem.roof.pmpp=9.9 wattpriority=yes", "mode=voltvar refreactivepower=varmax"),
        ("PVSystem.roof.pmpp=10 wattpriority=yes", "combimode=vv_vw refreactivepower=varmax"),
        ("PVSystem.barn.irradiance=0.1 varfollowinverter=yes", "mode=voltvar"),
        ("PVSystem.barn.irradiance=0.1", "mode=voltvar"),
        ("PVSystem.barn.%pminnovars=95", "mode=voltvar"),
        ("PVSystem.barn.conn=delta", "mode=voltvar"),
        ("BatchEdit PVSystem..* pf=-0.9", "mode=voltwatt"),
        ("PVSystem.roof.pmpp=10 pf=0.8 wattpriority=yes", "mode=voltwatt"),
        ("BatchEdit PVSystem..* %pmpp=90", "mode=voltwatt voltwattyaxis=pctpmpppu"),
        ("", "mode=voltwatt voltwattyaxis=pavailablepu"),
        ("", "mode=voltwatt voltwattyaxis=kvaratingpu"),
        ("PVSystem.roof.pmpp=10", "mode=wattvar refreactivepower=varmax"),
        ("PVSystem.roof.pmpp=12", "mode=wattpf"),
        ("PVSystem.roof.pmpp=12 pfpriority=yes", "mode=wattpf"),
        ("New XYCurve.jump npts=4 xarray=[0 .4 .4 1] yarray=[.9 1 -1 -.9]", "mode=wattpf wattpf_curve=jump"),
        ("New XYCurve.short npts=2 xarray=[1 1.01] yarray=[0 -0.05] xscale=2", "mode=voltvar vvc_curve1=short"),
        ("", "mode=voltvar pvsystemlist=[barn]"),
        ("", "mode=voltvar enabled=no"),
        ("", "mode=voltvar\nNew PVSystem.late bus1=b kv=0.4 kva=9 pmpp=5"),
        ("New Storage.s bus1=b kv=0.4 kva=20 kwrated=15 kw=12", "combimode=vv_vw refreactivepower=varmax"),
        ("New Storage.s bus1=b kv=0.4 kva=20 kwrated=15 %stored=50 kw=-5", "mode=voltvar"),
    ],
)
def test_settings_agree_with_the_engine(before, words):
    assert error_of(with_control(words, before)) < 1e-4


@pytest.mark.parametrize(
    ("words", "code", "named"),
    [
        ("mode=voltvar", "control_approximated", "VARAVAL"),
        ("mode=voltvar hysteresis_offset=-0.01", "control_approximated", "Hysteresis_Offset"),
        ("mode=voltvar voltage_curvex_ref=avg", "control_approximated", "Voltage_CurveX_Ref"),
        ("mode=voltwatt monvoltagecalc=max", "control_approximated", "MonVoltageCalc"),
        ("mode=voltwatt monbus=[a.1] monbusesvbase=[230]", "control_approximated", "MonBus"),
        ("combimode=vv_drc", "control_approximated", "VV_DRC"),
        ("mode=voltvar\nNew InvControl.j mode=voltwatt voltwatt_curve=vw", "control_approximated", "Several"),
        ("mode=voltvar\nPVSystem.barn.conn=delta", "control_approximated", "to earth"),
        ("mode=avr", "ignored_control", "invcontrol.i"),
        ("mode=voltvar\nXYCurve.vv.xarray=[6 5 4 3 2 1]", "ignored_control", "falls"),
    ],
)
def test_what_is_not_exact_is_named(words, code, named):
    assert named in messages(read(with_control(words), controls="followed"), code)


def test_an_exact_curve_has_its_own_points_and_no_warning():
    feeder = read(with_control("mode=voltvar refreactivepower=varmax"), controls="followed")
    assert not feeder.warnings
    assert feeder.devices.behaviours[0].volt_var == ((0.92, 0.6), (0.98, 0), (1.02, 0), (1.08, -0.6))


@pytest.mark.parametrize(
    "script",
    [
        with_control("mode=sideways"),
        with_control("mode=voltvar vvc_curve1=missing"),
        with_control("mode=voltvar derlist=[load.house]"),
        SWITCHED + "terminal=3",
        SWITCHED + "type=pf on=2",
        SWITCHED + "ptphase=4",
        VALLEY + "New CapControl.c element=line.trunk",
    ],
)
def test_a_wrong_control_is_refused_only_if_it_is_to_be_followed(script):
    refusal(script, controls="followed")
    assert "controls=followed" in messages(read(script), "ignored_control")


def test_the_option_warns_if_there_is_no_control():
    assert codes(read(LANE, controls="followed")) == ["ignored_option"]
    snapshot = convert(LANE.encode(), ReadOptions())[0]
    assert "ignored_option" in [one["code"] for one in state_of(snapshot, controls="followed")["warnings"]]


@pytest.mark.parametrize(
    "words",
    [
        "type=voltage terminal=2 on=110 off=125",
        "type=voltage terminal=2 on=90 off=100 ptphase=max",
        "type=kvar on=700 off=-500",
        "type=kvar on=9000 off=-500 voltoverride=yes vmin=100 vmax=105 vbus=b",
        "type=current ctratio=2 on=105 off=50 ctphase=avg",
        "type=pf on=0.98 off=-0.95",
    ],
)
def test_a_bank_settles_as_in_the_engine(words):
    assert error_of(SWITCHED + words) < 1e-6 < 1e-3 < difference(state_of(VALLEY), engine_voltages(SWITCHED + words))


def test_a_bank_that_hunts_or_follows_the_clock_is_named():
    assert "capacitor.bank" in messages(read(SWITCHED + "type=kvar on=900 off=890", controls="followed"), HUNTS)
    assert "capcontrol.c" in messages(read(SWITCHED + "type=time on=8 off=20", controls="followed"), "ignored_control")


def test_a_bank_that_the_engine_switches_before_the_inverters_respond_is_named():
    assert "capacitor.bank" in messages(read(controlled_feeder(14), controls="followed"), "control_approximated")


def test_setpoints_that_would_switch_a_bank_give_a_warning():
    script = SWITCHED + "type=kvar on=700 off=-500\nNew PVSystem.farm bus1=b kv=12.47 kva=5000 pmpp=1500"
    result = solved(script.encode(), controls="followed", v_min_pu=1.0)
    assert any(
        one["code"] == "regulator_would_move" and "capacitor.bank" in one["message"] for one in result["warnings"]
    )


@pytest.mark.parametrize("seed", [2, 5, 6, 7, 8, 9, 10, 11])
def test_random_feeders_agree_with_the_engine(seed):
    assert error_of(controlled_feeder(seed)) < 3e-4


@pytest.mark.parametrize(
    "script",
    [
        with_control("combimode=vv_vw"),
        with_control("mode=wattpf"),
        with_control("mode=voltvar", "New Storage.s bus1=b kv=0.4 kva=20 kwrated=15 %stored=50 kw=-5"),
        SWITCHED + "type=kvar on=700 off=-500",
    ],
)
def test_a_converted_script_solves_as_the_script_does(script):
    snapshot = convert(script.encode(), ReadOptions(controls="followed"))[0]
    assert difference(state_of(snapshot), voltages_of(state_of(script, controls="followed"))) < 1e-7
    ours, theirs = solved(snapshot, v_min_pu=0.8), solved(script.encode(), controls="followed", v_min_pu=0.8)
    assert ours["status"] == theirs["status"] == "optimal"
    assert ours["welfare"] == pytest.approx(theirs["welfare"], rel=1e-5, abs=1e-6)


def test_a_conversion_keeps_equal_steps_and_names_the_others():
    (bank,) = convert(VALLEY.encode(), ReadOptions())[0]["shunts"]
    assert (bank["steps"], bank["step"], bank["q_kvar"]) == (4, 1, pytest.approx(-3200))
    snapshot, warnings = convert(f"{SWITCHED}type=kvar on=700 off=-500".encode(), ReadOptions(controls="followed"))
    assert (snapshot["shunts"][0]["step"], [one.code for one in warnings]) == (4, ["regulators_fixed"])
    assert "steps_left_out" in [one.code for one in convert(f"{VALLEY}~ conn=delta".encode(), ReadOptions())[1]]
