"""A horizon and readings in CSV beside a grid file, in the library and the command."""

import json

import pytest

import opfd
from opfd.cli import main
from tests.support.loop import warned
from tests.support.snapshots import EXAMPLES, edited, hamlet

FEEDER = EXAMPLES / "four-wire.dss"
FORECAST = b"timestamp (UTC),roof.p_max_kw\n2026-06-22 12:00,5\n2026-06-22 13:00,3\n"


def powers(result):
    return [setpoint.p_kw for setpoint in result.setpoints]


def available(result):
    roof = next(one for one in result.schedule if one.id == "roof")
    return [round(p_kw + curtailed_kw, 3) for p_kw, curtailed_kw in zip(roof.p_kw, roof.curtailed_kw, strict=True)]


def test_a_horizon_gives_the_same_schedule_as_in_the_snapshot():
    horizon = {"step_s": 3600, "devices": [{"id": "roof", "p_max_kw": [5, 3]}]}
    result = opfd.solve(hamlet(), horizon=FORECAST)
    assert result.schedule == opfd.solve(hamlet() | {"horizon": horizon}).schedule
    assert (result.timestamp, available(result)) == ("2026-06-22T12:00:00Z", [5, 3])


def test_the_time_of_the_snapshot_or_of_the_readings_decides_where_the_schedule_begins():
    assert available(opfd.solve(hamlet() | {"timestamp": "2026-06-22T13:10:00Z"}, horizon=FORECAST)) == [3]
    readings = b"timestamp,id,p_max_kw\n2026-06-22T12:30Z,roof,4"
    result = opfd.solve(hamlet(), horizon=FORECAST, readings=readings)
    assert (result.periods[0].duration_s, available(result)) == (1800, [4, 3])
    assert available(opfd.solve(hamlet(), horizon=FORECAST, readings=b"id,p_max_kw\nroof,4")) == [4, 3]


def test_a_horizon_leaves_a_snapshots_meters_at_their_time():
    metered = edited("buses", 3, measured_vm_pu=1.08)
    for device in metered["devices"]:
        device["measured_p_kw"] = 0
    assert "horizon_not_begun" in warned(opfd.solve(metered, horizon=FORECAST))
    result = opfd.solve(metered, horizon=FORECAST.replace(b"06-22", b"06-21"))
    assert (len(result.periods), result.model_errors) == (2, opfd.solve(metered).model_errors)
    assert result.model_errors


def test_a_converted_feeder_holds_its_tables(tmp_path, capsys):
    tables = {"horizon": tmp_path / "forecast.csv", "readings": tmp_path / "readings.csv"}
    tables["horizon"].write_text("start;pvsystem.mill.p_max_kw\n21.06.2026 12:00;2,5\n21.06.2026 12:15;1")
    outputs = [f",{one.id},,,,0" for one in opfd.solve(FEEDER).setpoints]
    meters = ["2026-06-21T12:01Z,mill-4,a,1.06", "2026-06-21T12:01Z,mill-4,b,1.05", "2026-06-21T12:02Z,load.inn,,,2.5"]
    tables["readings"].write_text(
        "\n".join(["timestamp,id,phase,measured_vm_pu,p_kw,measured_p_kw", *meters, *outputs])
    )
    flags = [f"--{kind}={path}" for kind, path in tables.items()]
    assert main(["convert", str(FEEDER), *flags]) == 0
    printed = capsys.readouterr()
    assert "time_zone_assumed" in printed.err
    direct, converted = opfd.solve(FEEDER, **tables), opfd.solve(json.loads(printed.out))
    assert powers(converted) == pytest.approx(powers(direct))
    assert (converted.model_errors, len(converted.periods)) == (direct.model_errors, 2)
    assert {error.phase for error in direct.model_errors} == {"a", "b"}
    assert opfd.validate(FEEDER, **tables).format == "opendss"
    assert main(["solve", str(FEEDER), *flags, "--csv=periods", f"--report={tmp_path / 'report.html'}"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 3


def test_readings_without_a_time_apply_to_a_matpower_case(tmp_path, capsys):
    case = EXAMPLES / "three-bus.m"
    main(["convert", str(case)])
    load = json.loads(capsys.readouterr().out)["loads"][0]
    (readings := tmp_path / "readings.csv").write_text(f"table,id,p_kw\nloads,{load['id']},{load['p_kw'] / 2}")
    assert main(["convert", str(case), f"--readings={readings}"]) == 0
    snapshot = json.loads(capsys.readouterr().out)
    assert (snapshot["loads"][0]["p_kw"], "timestamp" in snapshot) == (load["p_kw"] / 2, False)
    assert opfd.solve(case, readings=readings).welfare > opfd.solve(case).welfare


@pytest.mark.parametrize("options", [{"v_max_pu": 1.08}, {"switches": "optimised"}, {"goal": "envelopes"}])
def test_readings_that_change_nothing_leave_the_result_of_any_options(options):
    alone, joined = (opfd.solve(FEEDER, **options, **more) for more in ({}, {"readings": b"id,in_service\nload.inn,1"}))
    assert (powers(joined), joined.warnings) == (pytest.approx(powers(alone), abs=1e-4), alone.warnings)


def test_the_command_names_the_file_of_a_fault_and_never_overwrites_a_table(tmp_path, capsys):
    village, path = str(EXAMPLES / "village.json"), tmp_path / "forecast.csv"
    path.write_text((EXAMPLES / "village-forecast.csv").read_text().replace("17.5", "-17.5"))
    for arguments, said in [
        (["validate", village, f"--horizon={path}"], f"{path} line 3, column pv-school.p_max_kw (pv-school)"),
        (["solve", village, f"--readings={path}"], "A table with start is a horizon"),
        (["solve", village, f"--horizon={village}"], "The table is JSON"),
        (["convert", village, f"--horizon={path}", "-o", str(path)], "would be overwritten"),
        (["solve", "-", "--horizon=-"], "Only one file"),
        (["solve", village, "--readings=absent.csv"], "Cannot read absent.csv"),
    ]:
        assert main(arguments) == 2
        assert said in capsys.readouterr().err
    with pytest.raises(TypeError, match="horizon takes the path of a CSV file"):
        opfd.solve(hamlet(), horizon={"step_s": 60})
