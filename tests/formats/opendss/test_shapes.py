"""Load shapes as a horizon, compared with the engine's daily, yearly and duty modes."""

import json
import random
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from dss import DSS

import opfd
from opfd.cli import main
from opfd.client import Client
from opfd.formats.load import convert, load_network
from opfd.grid.default_outputs import default_outputs
from opfd.grid.unbalanced.case import FeederCase
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
from tests.support.matpower_cases import THREE_BUSES
from tests.support.opendss_engine import complexes
from tests.support.opendss_scripts import body_of, codes, read, refusal

EXAMPLE = Path(__file__).parents[3] / "examples" / "lane-day.dss"
HEAD = """New Circuit.day basekv=11 pu=1.02 bus1=a mvasc3=200 mvasc1=200
New Line.l bus1=a bus2=b r1=1 x1=1 r0=2 x0=3 c1=0 c0=0
New XYCurve.heat npts=3 xarray=[0 25 75] yarray=[1.1 1 0.8]
New XYCurve.eff npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.93 0.97]
New LoadShape.day npts=6 interval=4 mult=[0.3 0.5 1 0.8 0.9 0.4]
New LoadShape.other npts=3 interval=2 mult=[0.2 0.7 1.1] qmult=[1 0.5 -0.2]
New LoadShape.kw npts=4 interval=1 mult=[100 300 250 50] useactual=yes
New LoadShape.kva npts=3 interval=1 mult=[100 300 250] qmult=[20 0 -40] useactual=yes
New LoadShape.sun npts=8 interval=3 mult=[0 0.1 0.6 1 0.8 0.25 0.15 0]
New LoadShape.both npts=6 interval=2 mult=[0.5 1 0 -0.4 -1 -0.7]
New TShape.warm npts=4 interval=6 temp=[10 60 45 20]
"""
AT = "bus1=b kv=11"
LOAD, GENERATOR = f"New Load.x {AT} kw=400 pf=0.9", f"New Generator.x {AT} kw=500 pf=0.95"
PV = f"New PVSystem.x {AT} kva=500 pmpp=550 irradiance=0.9"
STORAGE = f"New Storage.x {AT} kwrated=200 kva=200 kwhrated=700 %stored=60"
REGULATED = """New Transformer.t buses=[b c] kvs=[11 11] kvas=[9000 9000] xhl=0.1 %loadloss=0.01
New RegControl.r transformer=t winding=2 vreg=120 band=1 ptratio=52.92
New Load.far bus1=c kv=11 kw=4000 pf=0.9 daily=day
"""
SWITCHED = """New Capacitor.k bus1=b kv=11 kvar=900
New CapControl.k capacitor=k element=line.l type=kvar onsetting=1200 offsetting=-200
"""


def engine_periods(script, mode, start_h, step_s, count):
    """Yield the engine's circuit after each step of this mode."""
    engine = DSS.NewContext()
    clock = f"set mode={mode} stepsize={step_s} number=1 hour={start_h} controlmode=static"
    for line in (*script.splitlines(), "set tolerance=1e-10 maxiterations=200 maxcontroliter=200", clock):
        engine.Text.Command = line
    for _ in range(count):
        engine.Text.Command = "solve"
        yield engine.ActiveCircuit


def volts_of(period):
    """Return the phasors of a period's power flow by node, with each device at its own output."""
    case = FeederCase.of(period.as_operated())
    volts, circuit = case.equations.volts(case.power_flow(default_outputs(period.devices))), case.equations.idle.circuit
    names = zip(circuit.conductor_bus, circuit.conductor_number, circuit.conductor_node, strict=False)
    return {f"{period.buses[bus].id}.{number}": volts[node] for bus, number, node in names}


def assert_agrees(script, files=None, engine_script=None, mode="daily", start_h=0, *, step_s=3600, count, **options):
    """Compare the voltages of every period with the engine's, for the feeder and for its snapshot."""
    given = {"master.dss": script} | (files or {})
    options |= {"shapes": mode, "start_h": start_h, "step_s": step_s, "periods": count}
    feeder, snapshot = read(given, **options), convert(body_of(given), ReadOptions(**options))[0]
    converted = load_network(json.dumps(snapshot).encode(), ReadOptions())
    engine = engine_periods(engine_script or script, mode, start_h, step_s, count)
    for at, (period, twin, circuit) in enumerate(zip(feeder.periods, converted.periods, engine, strict=True)):
        want = dict(zip(circuit.AllNodeNames, complexes(circuit.AllBusVolts), strict=True))
        assert volts_of(period) == pytest.approx(want, rel=2e-6), f"period {at}"
        assert [load.kva for load in twin.loads] == pytest.approx([load.kva for load in period.loads])
        assert twin.devices.p_range == pytest.approx(period.devices.p_range)
        if not period.devices.ids:  # A snapshot does not keep a device's own output.
            assert volts_of(twin) == pytest.approx(want, rel=2e-6), f"period {at} of the snapshot"
    return feeder


CUSTOMERS = [
    f"{LOAD} daily=day\nSet loadmult=1.5 year=3",
    f"{LOAD} daily=default",
    f"{LOAD} daily=other model=2",
    f"{LOAD} daily=sun model=6",
    f"{LOAD} daily=sun model=7",
    f"{LOAD} daily=sun model=8 zipv=[0.2 0.3 0.5 0.6 0.3 0.1 0]",
    f"{LOAD} daily=day status=fixed\nSet loadmult=2",
    f"{LOAD} daily=kw\nSet loadmult=2",
    f"{LOAD} daily=kva",
    f"New Load.x {AT} kw=10 kvar=5 daily=kw",
    f"New Load.x {AT} daily=kw pf=0.8",
    f"{LOAD} daily=day\nNew Load.y like=x bus1=a\nEdit LoadShape.day mult=[1 2 3 2 1 0]",
    f"{GENERATOR} daily=other\nSet genmult=0.7",
    f"{GENERATOR} daily=kva\nSet genmult=0.7",
    f"{GENERATOR} daily=day status=fixed",
    f"{GENERATOR} daily=day model=4",
    f"{PV} daily=sun %cutin=25 %cutout=12 pf=0.95",
    f"{PV} daily=sun tdaily=warm p-tcurve=heat effcurve=eff %pmpp=70",
    f"{STORAGE} dispmode=follow daily=both",
    f"{STORAGE} dispmode=follow daily=both effcurve=eff",
    f"{STORAGE} state=discharging %discharge=30",
    f"{STORAGE} daily=day dischargetrigger=0.85 chargetrigger=0.45 %discharge=40 %charge=30",
    f"{STORAGE} daily=day dischargetrigger=0.85 timechargetrig=3 %charge=20",
    f"New LoadShape.v npts=3 interval=2 mult=[1 0.97 1.04]\nVsource.source.daily=v\n{LOAD}",
    f"New LoadShape.v npts=2 interval=2 mult=[6.3 6.5] useactual=yes\nVsource.source.daily=v\n{LOAD}",
]


@pytest.mark.parametrize("lines", CUSTOMERS)
def test_each_element_follows_its_daily_shape(lines):
    assert_agrees(HEAD + lines, step_s=5400, count=17)


@pytest.mark.parametrize("mode", ["daily", "yearly", "duty"])
def test_a_mode_takes_its_own_shape_or_falls_back(mode):
    lines = [HEAD, "Set loadmult=0.6"]
    for at, shapes in enumerate(("daily=day", "yearly=other", "duty=sun", "daily=sun yearly=day duty=other")):
        lines += [f"{one.replace('.x', f'.x{at}')} {shapes}" for one in (LOAD, f"{GENERATOR} dutystart=2")]
        lines += [f"{PV.replace('.x', f'.x{at}')} {shapes} dutystart=3 p-tcurve=heat t{mode}=warm"]
    feeder = assert_agrees("\n".join([*lines, f"{LOAD} daily=day status=exempt"]), mode=mode, start_h=30, count=8)
    assert "ignored_shape" in codes(feeder)


@pytest.mark.parametrize(
    "shape",
    [
        "npts=4 minterval=30 mult=[1 2 3 4] action=normalize",
        "npts=4 sinterval=1200 pmult=[1 2 3 4] qmult=[4 1 1 2] pbase=8 action=normalize",
        "npts=3 mult=[1 2 3 4]",
        "npts=5 mult=[1 2 3]",
        "npts=1 mult=[0.4]",
        "npts=4 interval=0 hour=[0 1 1.5 4] mult=[1 0.2 0.9 0.5]",
        "npts=4 hour=[0 1 1.5 4] mult=[1 0.2 0.9 0.5] qmult=[1 2 3 4] interpolation=edge",
        "npts=3 mult=[1 0.2 0.9] interpolation=edge",
        "npts=3 csvfile={}one.csv",
        "npts=9 csvfile={}one.csv",
        "npts=9 mult=(file={}one.csv)",
        "npts=3 interval=0 csvfile={}table.csv",
        "npts=3 pqcsvfile={}table.csv",
        "npts=3 interval=0 pqcsvfile={}table.csv",
        "npts=2 mult=(file={0}named.csv, col=2, header=yes) qmult=(file={0}named.csv col=3 header=yes)",
        "npts=6 sngfile={}day.sng",
        "npts=3 interval=0 dblfile={}day.dbl",
        "npts=6 mult=(dblfile={}day.dbl)",
    ],
)
def test_each_way_to_give_a_shape(shape, tmp_path):
    numbers = np.array([0, 0.5, 1.25, 1, 3, 0.75])
    files = {
        "one.csv": b"0.5\r\n1.0\r\n0.25\r\n",
        "table.csv": b"0,0.5,0.1\n1.5,1,0.6\n2,0.2,0.3\n",
        "named.csv": b"time,p,q\n00:00,0.5,0.1\n01:00,1,0.6\n",
        "day.sng": numbers.astype("<f4").tobytes(),
        "day.dbl": numbers.astype("<f8").tobytes(),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    ours, theirs = (f"{HEAD}New LoadShape.s {shape.format(folder)}\n{LOAD} daily=s" for folder in ("", f"{tmp_path}/"))
    assert_agrees(ours, files, theirs, step_s=1800, count=13)


def test_regulators_and_banks_settle_in_each_period():
    feeder = assert_agrees(HEAD + REGULATED + SWITCHED, step_s=14_400, count=7, controls="followed")
    assert len({period.taps[0].position for period in feeder.periods}) > 2
    assert {period.capacitor_controls[0].step for period in feeder.periods} == {0, 1}
    assert "transformer.t, capacitor.k" in next(one.message for one in feeder.warnings if one.code == "controls_move")


def test_the_option_taps_decides_how_a_tap_moves():
    script = (HEAD + REGULATED).encode()
    settled = [period.taps[0].position for period in read(script.decode(), shapes="daily", step_s=14_400).periods]
    assert opfd.solve(script, shapes="daily", step_s=14_400).taps[0].schedule == settled
    chosen = opfd.solve(script, shapes="daily", step_s=14_400, taps="scheduled", v_min_pu=0.975, v_max_pu=0.99)
    assert chosen.taps[0].schedule[0] < chosen.taps[0].schedule[2]
    assert not any(period.taps for period in read(script.decode(), shapes="daily", taps="held").periods)
    result = opfd.solve(script, shapes="daily", step_s=14_400, taps="optimised", v_min_pu=0.97, v_max_pu=1.03)
    assert (result.status, len(result.periods), len(result.taps)) == ("optimal", 6, 1)


def test_the_engine_keeps_the_limits_at_the_scheduled_setpoints():
    result = opfd.solve(EXAMPLE, shapes="daily", step_s=10_800)
    script, barn = EXAMPLE.read_text(), result.schedule[0]
    share = " ".join(str(kw / 60) for kw in barn.p_kw)
    script += f"Edit LoadShape.sun mult=[{share}]\nPVSystem.barn.vmaxpu=1.2\nCalcVoltageBases"
    highest = [max(circuit.AllBusVmagPu[3:]) for circuit in engine_periods(script, "daily", 0, 10_800, 8)]
    assert result.status == "optimal"
    assert max(barn.curtailed_kw) > 1
    assert max(highest) == pytest.approx(1.1, abs=1e-4)
    assert highest == pytest.approx([period.vm_max_pu for period in result.periods], abs=1e-4)


def test_curves_follow_the_power_of_each_period():
    control = (
        "New XYCurve.vv npts=4 xarray=[0.5 1 1.05 1.5] yarray=[1 0 -1 -1]\nNew InvControl.c mode=voltvar vvc_curve1=vv"
    )
    body, options = f"{HEAD}{PV} daily=sun\n{control}".encode(), {"shapes": "daily", "controls": "followed"}
    result = opfd.solve(body, step_s=10_800, **options)
    assert result.status == "optimal"
    assert result.schedule[0].q_kvar[0] < result.schedule[0].q_kvar[3] < 0
    assert "control_approximated" in [one.code for one in convert(body, ReadOptions(**options))[1]]


def test_a_generator_as_a_device_has_its_shape_as_available_power():
    feeder = read(f"{HEAD}{GENERATOR} daily=sun", shapes="daily", step_s=10_800, control="sgens")
    assert [period.devices.p_range[0, 1] for period in feeder.periods] == [0, 50, 300, 500, 400, 125, 75, 0]


@pytest.mark.parametrize(
    ("mode", "start_h", "hour"), [("daily", None, 6.5), ("yearly", None, 24 + 6.5), ("daily", 11, 11)]
)
def test_a_clock_time_chooses_the_hour(mode, start_h, hour):
    values = " ".join(map(str, range(1, 101)))
    script = f"{HEAD}New LoadShape.s npts=100 interval=0.5 mult=[{values}]\n{LOAD} daily=s"
    feeder = read(script, shapes=mode, start_time="2027-01-02T06:30+02:00", start_h=start_h, step_s=1800, periods=1)
    assert feeder.timestamp == "2027-01-02T04:30:00Z"
    assert feeder.loads[0].kva.real == pytest.approx(400 * (2 * hour + 1))


@pytest.mark.parametrize(
    ("lines", "options", "code", "named"),
    [
        (f"{LOAD} yearly=day", {}, "ignored_shape", "shapes=yearly, they follow it: load.x"),
        (f"{LOAD} daily=day daily=none yearly=none", {}, "ignored_shape", "No element follows"),
        (f"{LOAD} daily=kw", {"step_s": 7200}, "shape_approximated", "step_s for: loadshape.kw"),
        (f"New LoadShape.s mult=[1 2]\n{LOAD} daily=s", {}, "shape_approximated", "no npts"),
        (f"{STORAGE} daily=both", {"storage": "devices"}, "ignored_shape", "storage.x"),
        (f"{LOAD} daily=day\nNew PriceShape.p npts=1 price=[1]", {}, "ignored_shape", "priceshape.p"),
        (f"{LOAD} yearly=day model=4 cvrcurve=day", {"shapes": "yearly"}, "ignored_shape", "cvrcurve"),
    ],
)
def test_what_is_not_followed_is_named(lines, options, code, named):
    script, options = f"{HEAD}{lines}\nSet mode=daily", ReadOptions(**{"shapes": "daily"} | options)
    warnings = convert(script.encode(), options)[1]
    assert any(one.code == code and named in one.message for one in warnings)
    assert "one_instant" not in [one.code for one in warnings]


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        (f"{LOAD} daily=dya", "There is no loadshape 'dya'"),
        (f"New LoadShape.s npts=2 csvfile=gone.csv\n{LOAD} daily=s", "'gone.csv' is not in the bundle"),
        (f"New LoadShape.s npts=2\n{LOAD} daily=s", "loadshape.s in script line 12 cannot be followed"),
        (f"New LoadShape.s npts=2 mult=[1 much]\n{LOAD} daily=s", "'much'"),
        (f"New LoadShape.s npts=2 hour=[2 1] mult=[1 2]\n{LOAD} daily=s", "rising order"),
        (f"New LoadShape.s npts=2 mult=[1 2] qmult=[1]\n{LOAD} daily=s", "qmult has fewer"),
        (f"New TShape.t npts=1 heat=3\n{LOAD}", "no TShape property 'heat'"),
        ("Vsource.source.daily=sun", "a voltage must be above 0"),
    ],
)
def test_a_wrong_shape_is_refused_only_if_it_is_followed(lines, named):
    assert read(HEAD + lines).horizon is None
    with pytest.raises(InputError) as raised:
        read(HEAD + lines, shapes="daily")
    assert named in raised.value.faults[0].message


def test_options_that_cannot_work_are_refused():
    assert "at most 2,016" in str(refusal(HEAD, 413, shapes="daily", step_s=10))
    with pytest.raises(InputError, match="shapes is for OpenDSS"):
        load_network(THREE_BUSES.encode(), ReadOptions(shapes="daily"))
    with pytest.raises(InputError) as raised:
        opfd.validate(EXAMPLE, periods=3)
    assert "should come with shapes=daily" in raised.value.faults[0].message
    with pytest.raises(InputError) as raised:
        opfd.validate(EXAMPLE, shapes="daily", start_time="6")
    assert "use start_h" in raised.value.faults[0].message


def test_a_table_does_not_silently_replace_the_shapes(tmp_path, capsys):
    (tmp_path / "day.csv").write_text("time,load.far.p_kw\n2027-06-21T00:00Z,1\n2027-06-21T01:00Z,2\n")
    assert main(["convert", str(EXAMPLE), "--shapes=daily", f"--horizon={tmp_path / 'day.csv'}"]) != 0
    assert "each give a whole horizon" in capsys.readouterr().err


def test_many_shapes_may_share_one_large_table():
    chance = random.Random(0)
    table = "\n".join(",".join(f"{chance.random():.9f}" for _ in range(60)) for _ in range(200))
    lines = [
        f"New LoadShape.s{k} npts=200 mult=(file=t.csv col={k + 1})\nNew Load.l{k} {AT} kw=1 daily=s{k}"
        for k in range(60)
    ]
    feeder = read({"master.dss": HEAD + "\n".join(lines), "t.csv": table}, shapes="daily", periods=1)
    assert [load.kva.real for load in feeder.loads] == pytest.approx([*map(float, table.split("\n")[0].split(","))])


def test_every_way_in_gives_the_same_schedule(http, network_id, tmp_path):
    start = datetime.now(UTC).replace(microsecond=0) - timedelta(hours=3)
    options = {"shapes": "daily", "step_s": 10_800, "start_h": 0, "start_time": start, "storage": "devices"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    want = opfd.solve(EXAMPLE, **options)
    assert main(["convert", str(EXAMPLE), *flags, "-o", str(tmp_path / "day.json")]) == 0
    with Client(str(http.base_url)) as client:
        client.put_network(network_id, EXAMPLE, **options)
        results = [client.solve(EXAMPLE, **options), client.wait_for_job(client.submit_job(EXAMPLE, **options).id)]
        later = client.post_measurements(network_id, {"timestamp": (start + timedelta(hours=3)).isoformat()})
    for result in (*results, opfd.solve(tmp_path / "day.json")):
        assert datetime.fromisoformat(result.timestamp) == start
        assert result.schedule[0].p_kw == pytest.approx(want.schedule[0].p_kw, abs=1e-3)
    assert later.schedule[0].p_kw == pytest.approx(want.schedule[0].p_kw[1:], abs=0.5)
    assert http.post("/v1/describe?shapes=daily", content=EXAMPLE.read_bytes()).status_code == 200
    refused = http.post(f"/v1/networks/{network_id}/measurements?shapes=daily", json={"timestamp": start.isoformat()})
    assert "when the feeder is stored" in refused.text
