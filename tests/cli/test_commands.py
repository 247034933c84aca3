import io
import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import opfd
from opfd.cli import main
from opfd.jit import compiled
from tests.promises import combinations
from tests.support import three_phase_nets
from tests.support.matpower_cases import THREE_BUSES
from tests.support.pandapower_nets import feeder, saved
from tests.support.service import environment
from tests.support.sites import street_of_sites
from tests.support.street import SLOW, streets
from tests.support.street_day import street_day
from tests.support.tap_day import tapped_village

EXAMPLES = Path(__file__).parents[2] / "examples"
VILLAGE = EXAMPLES / "village.json"
COMMAND = [sys.executable, "-m", "opfd"]


@pytest.fixture
def run(capsys, monkeypatch):
    def run(*argv, stdin=b""):
        content = stdin if isinstance(stdin, bytes) else json.dumps(stdin).encode()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        try:
            code = main(list(map(str, argv)))
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err, rows=[line.split() for line in out.splitlines()])

    return run


def test_solve_prints_every_setpoint_the_binding_limits_and_the_verdict(run):
    shown = run("solve", VILLAGE)
    assert shown.code == 0
    for one in opfd.solve(VILLAGE).setpoints:
        assert [one.id, f"{one.p_kw:z.2f}", f"{one.q_kvar:z.2f}", f"{one.curtailed_kw:z.2f}"] in shown.rows
    assert ["lines", "busbar_mill-1", "ampacity", "142", "A"] in [row[:5] for row in shown.rows]
    assert "Optimal. These setpoints keep every limit." in shown.out


@pytest.mark.parametrize("goal", ["setpoints", "state"])
def test_the_verdict_says_that_a_net_lacks_limits(run, tmp_path, goal):
    (tmp_path / "net.json").write_bytes(saved(feeder()))
    shown = run("solve", tmp_path / "net.json", "--goal", goal).out
    assert "every limit. The file sets no limit for some branches or buses." in shown


@pytest.mark.parametrize("goal", ["setpoints", "state"])
def test_the_verdict_says_that_summed_phases_are_not_checked(run, tmp_path, goal):
    (net := three_phase_nets.street()).line.pop("r0_ohm_per_km")
    (tmp_path / "net.json").write_bytes(saved(net))
    assert (
        "every limit. The limits are not checked by phase." in run("solve", tmp_path / "net.json", "--goal", goal).out
    )


def test_an_infeasible_grid_shows_its_violations(run):
    shown = run("solve", EXAMPLES / "village-evening.json")
    assert shown.code == 3
    assert ["buses", "church-8", "v_min"] in [row[:3] for row in shown.rows]
    assert "Infeasible. These setpoints violate" in shown.out


def test_a_grid_without_a_power_flow_says_so(run):
    snapshot = streets()
    snapshot["loads"][9]["p_kw"] = 50_000
    shown = run("solve", "-", stdin=snapshot)
    assert shown.code == 3
    assert "No power flow was found" in shown.out
    assert "Voltages are" not in shown.out


def test_json_from_standard_input_with_options(run):
    shown = run(
        "solve", "-", "--json", "--max-iterations", 1, "--rho-initial", 7, "--detail=setpoints", stdin=streets()
    )
    result = opfd.Result.model_validate_json(shown.out)
    assert (shown.code, result.status, result.history[0].rho, result.buses) == (4, "iteration_limit", 7, None)


def test_every_option_is_a_flag(run):
    words = run("solve", "--help").out.split()
    assert {f"--{name.replace('_', '-')}" for name in opfd.Options.model_fields} <= set(words)


def test_refused_input_lists_its_faults(run):
    snapshot = streets()
    snapshot["loads"][1]["bus"] = "b77"
    shown = run("solve", "-", "--json", stdin=snapshot)
    assert shown.code == 2
    assert "/loads/1/bus (house1): " in shown.err
    assert json.loads(shown.out)["errors"][0]["id"] == "house1"


def test_a_fault_of_a_feeder_names_its_file_and_line(run, tmp_path):
    (tmp_path / "Master.dss").write_text("New Circuit.lane\nRedirect houses.dss\n")
    (tmp_path / "houses.dss").write_text("! the houses\nNew Isource.x bus1=sourcebus amps=3\n")
    shown = run("solve", str(tmp_path / "Master.dss"))
    assert shown.code == 2
    assert "houses.dss line 2 (isource.x): " in shown.err


@pytest.mark.parametrize(
    ("argv", "cause"),
    [
        (["solve", "no-such.json"], "Cannot read no-such.json: No such file"),
        (["validate", EXAMPLES / "modbus"], "a folder without an OpenDSS script"),
        (["solve", VILLAGE, "--tolerance", "nan"], "The option tolerance is 'nan'"),
        (["solve", VILLAGE, "--tol", "1e-3"], "unrecognized arguments"),
        (["solve", VILLAGE, "--report", "no-such/out.html"], "there is no folder no-such"),
        (["convert", VILLAGE], "a snapshot already"),
        (["serve", "--workers", "0"], "OPFD_WORKERS"),
        (["worker", "--workers", "0"], "OPFD_WORKERS"),
        ([], "required"),
    ],
)
def test_what_cannot_be_done_is_refused_by_its_cause(run, argv, cause):
    shown = run(*argv)
    assert (shown.code, shown.out) == (2, "")
    assert cause in shown.err


@pytest.mark.parametrize("command", ["solve", "validate"])
def test_ids_stay_harmless_text(run, command):
    name = "[bold]<b>\x9b2J\u202e"
    snapshot = streets(network_id=name)
    snapshot["devices"][0]["id"] = name
    snapshot["buses"].append({"id": name, "vn_kv": 0.4})
    shown = run(command, "-", stdin=snapshot)
    assert (shown.code, shown.err) == (0, "")
    assert "[bold]<b>\\x9b2J\\u202e" in shown.out
    snapshot["loads"][0] |= {"id": "a\x1b[2J\nb", "\x1b]0;title\x07": 1}
    refused = run(command, "-", stdin=snapshot)
    assert refused.code == 2
    assert (shown.out + refused.err).replace("\n", "").isprintable()


def test_csv_on_a_terminal_spells_out_a_line_separator_in_an_id(run, monkeypatch):
    snapshot = streets(1)
    snapshot["devices"][0]["id"] = "a\u2028b"
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    _, row = run("solve", "-", "--csv=setpoints", stdin=snapshot).out.splitlines()
    assert row.startswith('"a\\u2028b",')


def test_validate(run):
    shown = run("validate", VILLAGE)
    assert shown.code == 0
    assert ["buses", "25"] in shown.rows
    assert json.loads(run("validate", VILLAGE, "--json").out) == opfd.validate(VILLAGE).model_dump()


def test_convert_writes_a_snapshot_that_solves_and_warns_apart_from_it(run, tmp_path):
    case, target = tmp_path / "case.m", tmp_path / "snapshot.json"
    case.write_text(THREE_BUSES, encoding="utf-8")
    shown = run("convert", case)
    assert "limit_as_current" in shown.err
    assert run("convert", case, "-o", target).code == 0
    assert target.read_text() == shown.out
    assert opfd.solve(target).status == "optimal"


def test_convert_loses_no_file(run, tmp_path):
    case, target = tmp_path / "case.m", tmp_path / "snapshot.json"
    case.write_text(THREE_BUSES, encoding="utf-8")
    target.write_text("earlier")
    assert run("convert", case, "-o", case).code == run("convert", "-", "-o", target, stdin=b"nonsense").code == 2
    assert (case.read_text(encoding="utf-8"), target.read_text()) == (THREE_BUSES, "earlier")
    assert run("convert", case, "-o", target).code == 0
    assert len(json.loads(target.read_text())["buses"]) == 3
    assert sorted(tmp_path.iterdir()) == [case, target]


def test_compile_fails_if_the_kernels_cannot_be_kept(run, monkeypatch):
    assert str(compiled.CACHE_FOLDER) in run("compile").out
    monkeypatch.setattr("opfd.pipeline.kernels_are_compiled", lambda: False)
    shown = run("compile")
    assert shown.code == 2
    assert "OPFD_CACHE_DIR" in shown.err


@pytest.mark.parametrize(("given", "wanted"), [({}, "1"), ({"OPENBLAS_NUM_THREADS": "2"}, "2")])
def test_the_command_limits_the_threads_before_numpy_starts_them(given, wanted):
    script = (
        "import os, sys; from opfd.cli import main; assert 'numpy' not in sys.modules;"
        "main(['validate', 'no-such-file']); print(os.environ['OPENBLAS_NUM_THREADS'])"
    )
    others = {name: value for name, value in environment().items() if name != "OPENBLAS_NUM_THREADS"}
    assert subprocess.check_output([sys.executable, "-c", script], env=others | given, text=True) == f"{wanted}\n"


def test_version_and_help_on_a_terminal_without_greek():
    ascii_only = environment() | {"PYTHONIOENCODING": "ascii"}
    assert subprocess.check_output([*COMMAND, "--version"], env=ascii_only, text=True) == f"opfd {opfd.__version__}\n"
    assert b"--rho-initial" in subprocess.check_output([*COMMAND, "solve", "--help"], env=ascii_only)


def test_a_long_solve_shows_progress_on_a_terminal_and_stops_at_ctrl_c(tmp_path):
    (grid := tmp_path / "long.json").write_text(json.dumps(streets(4000)))
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in SLOW.items()]
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*COMMAND, "solve", grid, *flags],
        env=environment() | {"TERM": "xterm", "COLUMNS": "120"},
        stdout=subprocess.PIPE,
        stderr=theirs,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits "ignore"
    ) as process:
        os.close(theirs)
        screen = b""
        while b"Newton steps, residual" not in screen:
            screen += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        assert (process.stdout.read(), process.wait()) == (b"", 130)
    os.close(ours)


ON_WINDOWS = """
import sys
sys.modules.update(dict.fromkeys(["fcntl", "termios", "resource", "pwd", "grp", "uvloop", "opfd.api", "opfd.workers"]))
from opfd.cli import main
sys.platform = "win32"
sys.exit(main())
"""


@pytest.mark.parametrize("command", ["serve", "worker"])
def test_on_windows_the_service_says_that_it_is_not_supported_before_it_imports_anything(command):
    ended = subprocess.run(
        [sys.executable, "-c", ON_WINDOWS, command], env=environment(), capture_output=True, text=True
    )
    assert (ended.returncode, ended.stdout) == (2, "")
    assert ended.stderr.startswith(f"opfd: `opfd {command}` is not supported on Windows.")


def test_a_closed_pipe_ends_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    ended = subprocess.run([*COMMAND, "validate", VILLAGE], env=environment(), stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert ended.returncode == 141
    assert b"Error" not in ended.stderr


def test_the_report_is_written_whatever_the_status(run, tmp_path):
    report = tmp_path / "out.html"
    shown = run("solve", EXAMPLES / "village-evening.json", "--json", "--report", report)
    assert shown.code == 3
    assert json.loads(shown.out)["id"] in report.read_text(encoding="utf-8")


def test_taps_are_printed_also_as_csv(run):
    (tap,) = opfd.solve(tapped_village()).taps
    assert ["station", str(tap.tap_pos), f"{tap.ratio:.5f}"] in run("solve", "-", stdin=tapped_village()).rows
    as_csv = run("solve", "-", "--csv", "taps", stdin=tapped_village()).out
    assert as_csv.splitlines() == ["id,tap_pos,ratio", f'"station",{tap.tap_pos},{tap.ratio}']


def test_a_taps_schedule_is_one_cell(run):
    day = EXAMPLES / "village-day.json"
    (tap,) = opfd.solve(day, taps="scheduled").taps
    header, row = run("solve", day, "--taps=scheduled", "--csv=taps").out.splitlines()
    assert (header, row.split(",")[-1]) == ("id,tap_pos,ratio,schedule", f'"{" ".join(map(str, tap.schedule))}"')


def test_the_envelopes_of_sites_are_printed_as_a_table_and_as_controls(run):
    grid = json.dumps(street_of_sites() | {"timestamp": "2026-06-21T12:00:00Z"}).encode()
    sites = opfd.solve(json.loads(grid), goal="envelopes").site_envelopes
    lines = run("solve", "-", "--goal=envelopes", "--csv=site_envelopes", stdin=grid).out.splitlines()
    assert lines == ["id,export_kw,import_kw", *(f'"{one.id}",{one.export_kw},{one.import_kw}' for one in sites)]
    controls = json.loads(run("solve", "-", "--goal=envelopes", "--csip", stdin=grid).out)
    assert [one["export_limit_watts"] for one in controls] == [int(1e3 * one.export_kw + 1e-6) for one in sites]
    assert "--goal envelopes" in run("solve", "-", "--csip", stdin=grid).err
    assert "sites" in run("solve", VILLAGE, "--goal=envelopes", "--csip").err


def test_envelopes_are_printed_rounded_down_and_as_csv(run):
    envelopes, shown = opfd.solve(VILLAGE, goal="envelopes").envelopes, run("solve", VILLAGE, "--goal=envelopes")
    for one, (name, export_kw, import_kw) in zip(envelopes, shown.rows[2:], strict=False):
        assert name == one.id
        assert -1e-4 <= one.export_kw - float(export_kw) < 0.01
        assert -1e-4 <= one.import_kw - float(import_kw) < 0.01
    assert "inside these envelopes keeps every limit" in shown.out
    lines = run("solve", VILLAGE, "--goal=envelopes", "--csv=envelopes").out.splitlines()
    assert lines == ["id,export_kw,import_kw", *(f'"{one.id}",{one.export_kw},{one.import_kw}' for one in envelopes)]
    assert "--goal envelopes" in run("solve", VILLAGE, "--csv=envelopes").err


def test_csv_leaves_the_verdict_to_standard_error(run):
    shown = run("solve", EXAMPLES / "village-evening.json", "--csv=setpoints")
    assert (shown.code, shown.out[:8]) == (3, "id,p_kw,")
    assert "Infeasible." in shown.err


def test_a_day_is_summed_up_and_each_limit_has_its_period(run):
    grid = street_day(timestamp="2025-06-21T00:00:00+02:00")
    result, shown = opfd.solve(grid), run("solve", "-", stdin=grid)
    delivered = 4 * sum(one.delivered_kw for one in result.periods)
    assert "The first period, from 00:00" in shown.out
    assert f"Over 6 periods and 24 h, generation delivers {delivered:.1f} of" in shown.out
    period, *others = (one.period for one in result.binding if one.id == "b3")
    row, cause = (row for row in shown.rows if row[:2] == ["buses", "b3"])
    assert cause[2:5] == ["v_max", "export", "2-3"]
    assert row[-3:] == [str(period), f"({4 * period:02}:00)", str(1 + len(others))]
    assert "the devices together may export" in run("solve", "-", "--goal", "envelopes", stdin=grid).out


def test_a_car_that_cannot_be_filled_is_a_violation_in_the_last_period(run):
    shown = run("solve", "-", stdin=street_day(car_kwh=70))
    (row,) = (row for row in shown.rows if row[:3] == ["devices", "car", "energy_end"])
    assert (shown.code, row[-5:]) == (3, ["70", "kWh", "5", "(+20:00)", "1"])
    assert "Infeasible. This schedule violates 1 limit, in 1 of 6 periods." in shown.out


@pytest.mark.parametrize(("table", "rows"), [("schedule", 36), ("periods", 6)])
def test_a_horizons_tables_come_as_csv(run, table, rows):
    lines = run("solve", "-", "--csv", table, stdin=street_day()).out.splitlines()
    assert (len(lines), "period,start,start_s,duration_s" in lines[0]) == (1 + rows, True)
    refused = run("solve", VILLAGE, "--csv", table)
    assert (refused.code, refused.out, "needs a snapshot with a horizon" in refused.err) == (2, "", True)


@pytest.mark.parametrize(("kw", "shown_as"), [(1613, "1,613.0 kW"), (0.004, "0.004 kW")])
def test_the_verdict_states_disconnected_load_also_beside_csv(run, kw, shown_as):
    grid = streets()
    assert "disconnected" not in run("solve", "-", stdin=grid).out
    grid["lines"][9]["in_service"], grid["loads"][9]["p_kw"] = False, kw
    verdict = f"Optimal, but {shown_as} of load is disconnected from every source. These setpoints keep every limit."
    shown, as_csv = run("solve", "-", stdin=grid), run("solve", "-", "--csv=setpoints", stdin=grid)
    assert (shown.code, verdict in shown.out, verdict in as_csv.err) == (0, True, True)


def test_the_verdict_states_load_that_only_a_later_period_disconnects(run):
    grid = combinations.network(["horizon"]) | {"timestamp": "2026-06-21T12:00:00Z"}
    grid["horizon"]["lines"] = [{"id": "to-spur", "in_service": [True, False, False]}]
    grid["horizon"]["loads"].append({"id": "pump", "p_kw": [None, 6, 9]})
    verdict = "Optimal, but up to 9.0 kW of load is disconnected from every source in 2 of 3 periods, first from 12:15."
    assert verdict in run("solve", "-", stdin=grid).out
    as_csv = run("solve", "-", "--csv=periods", stdin=grid)
    assert verdict in as_csv.err
    assert [line.rpartition(",")[2] for line in as_csv.out.splitlines()] == ["unserved_kw", "0.0", "6.0", "9.0"]


def test_the_verdict_on_a_state_does_not_speak_of_setpoints(run):
    shown = run("solve", VILLAGE, "--goal", "state")
    assert shown.code == 3
    assert "The present state violates 13 limits." in shown.out
    assert not {"setpoints", "optimal", "welfare"} & set(shown.out.lower().replace(".", " ").split())
    assert "--csv loads needs" in run("solve", VILLAGE, "--csv", "loads").err


def test_an_estimate_is_printed_with_its_deviations_and_margins(run):
    street = EXAMPLES / "street-estimate.json"
    result, state = opfd.solve(street, confidence_percent=99), opfd.solve(street, goal="state")
    shown, margin = run("solve", street, "--confidence-percent", "99"), result.binding[0].margin
    assert ["buses", "farm", "v_max", "1.05", "pu", f"{margin:.3g}", "pu"] in [row[:7] for row in shown.rows]
    loads = [one.p_kw for one in result.loads]
    assert f"estimated load is {sum(loads):.1f} kW" in shown.out
    assert f"net of {-sum(loads[-2:]):.1f} kW of generation" in shown.out
    assert "a confidence of 99%" in shown.out
    farm = state.buses[-1]
    assert f"{farm.vm_pu:.3f} ± {farm.vm_std_pu:.4f} pu" in run("solve", street, "--goal", "state").out
    table = run("solve", street, "--csv", "loads").out.splitlines()
    assert table[0] == "id,p_kw,q_kvar,p_std_kw,q_std_kvar"
    assert [float(row.split(",")[1]) for row in table[1:]] == pytest.approx(loads)
