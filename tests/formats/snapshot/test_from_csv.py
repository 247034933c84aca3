"""Readings and horizons in CSV, as posts of the measurement loop."""

import gzip
import json

import pytest

from opfd.client import Client, RefusedError
from opfd.formats.snapshot.from_csv.documents import translate
from opfd.formats.snapshot.from_csv.places import Places
from opfd.formats.snapshot.reader import read_snapshot
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_CELLS, MAX_COLUMNS
from opfd.wording import written
from tests.support.loop import Loop, warned
from tests.support.snapshots import EXAMPLES, as_body, edited, hamlet

NOON, EARLIER, ONE = "2026-06-21T12:00:00Z", "2026-06-21T11:45:00Z", "2026-06-21T13:00:00Z"
READINGS = f"""\
timestamp,id,p_kw,closed,measured_vm_pu,quality
{NOON},house,2.5,,,
{EARLIER},Süd,,,1.012,good
{NOON},tie,,false,,
,pump,#N/A,,,invalid
"""
POST = {
    "timestamp": NOON,
    "loads": [{"id": "house", "p_kw": 2.5}, {"id": "pump", "quality": "invalid"}],
    "buses": [{"id": "Süd", "timestamp": EARLIER, "measured_vm_pu": 1.012}],
    "switches": [{"id": "tie", "closed": False}],
}
GERMAN = (
    READINGS.replace(",", ";").replace(".", ",").replace("false", "FALSCH").replace("stamp", "stamp (Europe/Berlin)")
)
FORECAST = f"start,house.p_kw,roof.p_max_kw\n{NOON},2.5,8\n{ONE},,6\n"
FOUR_WIRE = (EXAMPLES / "four-wire.json").read_bytes()
VILLAGE = json.loads((EXAMPLES / "village.json").read_text())


def encoded(table):
    return table if isinstance(table, bytes) else table.encode()


def post_of(table, grid=None):
    return translate(encoded(table), read_snapshot(as_body(grid or hamlet())), Places()).post


def faults_of(table, grid=None):
    with pytest.raises(InputError) as refusal:
        Loop(grid or hamlet()).send(encoded(table))
    assert not any(fault.pointer for fault in refusal.value.faults)
    return [(fault.line, fault.column, fault.message) for fault in refusal.value.faults]


@pytest.mark.parametrize(
    "table",
    [
        READINGS,
        READINGS.encode("utf-8-sig"),
        READINGS.replace(",", "\t").encode("utf-16"),
        gzip.compress(READINGS.replace("\n", "\r").encode(), mtime=0),
        GERMAN.replace(NOON, "21.06.2026 14:00").replace(EARLIER, "21.06.26 13:45").encode("windows-1252"),
        f"sep=;\r\nReadings of the hamlet;;;\r\n\r\n{GERMAN};;;;;\r\n# checked\r\n",
        READINGS.replace("p_kw", "P kW").replace("quality", "Quality,Remarks,#rtu").replace("good", '"Good",a,b'),
        f"""id,table,field,value,timestamp,quality
            house,loads,p_kw,2.5,{NOON}
            Süd,,measured_vm_pu,1.012,{EARLIER}
            tie,Switches,closed,0,{NOON}
            pump,,p_kw,,never,invalid""",
    ],
)
def test_readings_stand_for_the_same_post_however_they_are_saved(table):
    assert post_of(table) == POST
    assert Loop(hamlet()).send(encoded(table)).timestamp == NOON


@pytest.mark.parametrize(
    "table",
    [
        FORECAST,
        f"id;start;p_kw;p_max_kw\nhouse;{NOON};2,5\nroof;{ONE};;6\nroof;{NOON};;8",
        f"start,id,field,value\n{NOON},house,p_kw,2.5\n{NOON},roof,p_max_kw,8\n{ONE},roof,p_max_kw,6",
        "Start [UTC-4 MDY]|loads.house.p_kw|roof.P_MAX_KW\n6/21/26 9:00 AM||6\n6/21/26 8:00 AM|2.5|8",
    ],
)
def test_a_horizon_is_the_same_in_every_layout(table):
    loads, devices = [{"id": "house", "p_kw": [2.5, None]}], [{"id": "roof", "p_max_kw": [8, 6]}]
    assert post_of(table) == {"horizon": {"step_s": 3600, "start": NOON, "loads": loads, "devices": devices}}


def test_a_horizon_in_local_time_keeps_its_step_when_the_clocks_change():
    table = "start (Europe/Berlin);house.p_kw\n29.03.2026 00:00;1\n29.03.2026 01:00;2\n29.03.2026 03:00;3"
    assert post_of(table)["horizon"]["step_s"] == 3600
    ((line, column, message),) = faults_of(table.replace(" (Europe/Berlin)", ""))
    assert (line, column, "begins 7,200 s after" in message) == (4, "start", True)


@pytest.mark.parametrize(
    "table",
    [
        f"timestamp,id,phase,measured_vm_pu\n{NOON},mill-4,L3,1.04\n{NOON},mill-4,a,1.08",
        f"timestamp,id,measured_vm_pu.a,measured_vm_pu.b,measured_vm_pu.c\n{NOON},mill-4,1.08,,1.04",
        f"timestamp,mill-4.measured_vm_pu.1,buses.mill-4.measured_vm_pu.C\n{NOON},1.08,1.04",
    ],
)
def test_a_meter_is_given_by_phase(table):
    assert post_of(table, FOUR_WIRE)["buses"] == [{"id": "mill-4", "measured_vm_pu": [1.08, None, 1.04]}]


def test_ids_may_have_dots_or_begin_with_a_hash():
    assert post_of(f"timestamp,loads.a.1.p_kw\n{NOON},1", edited("loads", 0, id="a.1"))["loads"][0]["id"] == "a.1"
    assert post_of(f"id,timestamp,p_kw\n#7,{NOON},1", edited("loads", 0, id="#7"))["loads"][0]["id"] == "#7"


@pytest.mark.parametrize(
    ("table", "line", "column", "cause"),
    [
        (READINGS.replace("2.5", "2.5 kW"), 2, "p_kw", "'2.5 kW' is not a number"),
        (READINGS.replace("2.5", "2,5"), 2, None, "Put quotes around"),
        (READINGS.replace("house", "huose"), 2, "id", "Did you mean 'house'?"),
        (READINGS.replace("house", "roof"), 1, "p_kw", "Did you mean 'measured_p_kw'?"),
        (READINGS.replace("house", ""), 2, "id", "The id is missing"),
        (READINGS.replace("house", '"house'), 2, None, "Check its quotes"),
        (READINGS.replace("p_kw", "p_mw"), 1, "p_mw", "multiply by 1,000"),
        (READINGS.replace("quality", "qualty"), 1, "qualty", "Did you mean 'quality'?"),
        (READINGS.replace("closed", "ID"), 1, "ID", "appears twice"),
        (READINGS.replace("good", "ok"), 3, "quality", "Give one of: good"),
        (READINGS.replace("false", "open"), 4, "closed", "Give true or false"),
        (READINGS.replace(EARLIER, "########"), 3, "timestamp", "cannot be read"),
        (READINGS.replace(NOON, EARLIER), 2, "timestamp", "older than the network's last timestamp"),
        (READINGS.replace("_pu", "_pu.a"), 3, "measured_vm_pu.a", "is given by phase, but the grid is balanced"),
        (READINGS.replace("p_kw", "p_kw.a"), 1, "p_kw.a", "takes no phase"),
        (READINGS + f"{ONE},house,3", 6, "p_kw", "also given on line 2. Keep the newest, or for a forecast"),
        (f"timestamp,id,measured_vm_pu,measured_v_kv\n{NOON},2,1,\n{EARLIER},2,,0.4", 3, "measured_v_kv", "on line 2"),
        (f"timestamp,id,p_min_kw\n\n{NOON},roof,9", 3, "p_min_kw", "p_max_kw"),
        (f"timestamp,id,pf_min\n{NOON},roof,2", 2, "pf_min", "at most 1, or leave the cell empty"),
        (f"timestamp,table,id,p_kw\n{NOON},load,house,2", 2, "table", "Give one of: buses"),
        (f"timestamp,id,value\n{NOON},house,2", 1, "value", "needs a column field"),
        (f"timestamp,house\n{NOON},2", 1, "house", "name both the element and the field"),
        ("timestamp,id,p_kw\n,house,2", 1, "timestamp", "timestamp is required"),
        ("date,id,p_kw\n21.06.2026,house,2", 1, "date", "Put the date and the time into one column"),
        ("id,p_kw\nhouse,2", 1, None, "has no times"),
        ("Zeit;Wert\n12:00;2", 1, None, "no header that opfd knows"),
        ("timestamp,id,p_kw", 1, None, "no rows"),
        (b"PK\x03\x04", None, None, "Save a spreadsheet as CSV"),
        (FORECAST.replace("house", "huose"), 1, "huose.p_kw", "Did you mean 'house'?"),
        (FORECAST.replace("p_max_kw", "energy_kwh"), 1, "roof.energy_kwh", "cannot change within a horizon"),
        (FORECAST.replace(",6", ",-6"), 3, "roof.p_max_kw", "In period 1"),
        (FORECAST.replace("p_max_kw", "pf_min").replace(",8", ",1"), 3, "roof.pf_min", "or leave the cell empty"),
        (FORECAST.replace("start", "start (Berlin)"), 1, "start (Berlin)", "neither a time zone"),
        (FORECAST.replace(ONE, ""), 3, "start", "The start is missing"),
        (FORECAST + f"{ONE},,5", 4, "roof.p_max_kw", "also given on line 3"),
        (f"start,house.p_kw\n{NOON},1", 1, "start", "at least two times"),
        (f"start,house.p_kw\n{NOON},\n{ONE},", 1, None, "has no values"),
    ],
)
def test_a_fault_names_its_line_its_column_and_its_cause(table, line, column, cause):
    (fault,) = faults_of(table)
    assert fault[:2] == (line, column)
    assert cause in fault[2]


def test_faults_that_depend_on_the_grid_are_located_too():
    (twice,) = faults_of(f"timestamp,id,in_service\n{NOON},roof,no", edited("loads", 0, id="roof"))
    assert (twice[0], "among the loads and the devices. Add a column table" in twice[2]) == (2, True)
    (whole,) = faults_of(f"timestamp,id,measured_vm_pu\n{NOON},mill-4,1.05", FOUR_WIRE)
    assert (whole[:2], whole[2].endswith("Add a column phase.")) == ((2, "measured_vm_pu"), True)
    tapped = edited("transformers", 0, tap_min=-2, tap_max=2, tap_controllable=True)
    (tap,) = faults_of(f"start,station.tap_pos\n{NOON},0\n{ONE},1", tapped)
    assert (tap[1], "The solve sets the tap" in tap[2]) == ("station.tap_pos", True)


@pytest.mark.parametrize(
    "table",
    [
        "timestamp,id,p_kw\n" + ",,\n" * (MAX_CELLS // 3),
        "timestamp,id" + ",p_kw" * 2000 + "\n" + ",house\n" * 1000,
        "start,house.p_kw\n" + "".join(f"{written(1.8e9 + at)},1\n" for at in range(2017)),
        "timestamp" + ",x" * MAX_COLUMNS,
    ],
    ids=["cells", "short rows", "periods", "columns"],
)
def test_a_table_beyond_a_limit_is_refused(table):
    with pytest.raises(InputError) as refusal:
        Loop(hamlet()).send(table.encode())
    assert refusal.value.status == 413


def test_a_time_without_a_zone_gets_a_warning():
    table = READINGS.replace("Z", "")
    assert "'timestamp (UTC)'" in warned(Loop(hamlet()).send(table.encode()))["time_zone_assumed"]
    assert "time_zone_assumed" not in warned(Loop(hamlet()).send(table.replace("stamp", "stamp (UTC)").encode()))


def test_a_forecast_keeps_the_time_and_the_corrections_of_the_last_readings():
    loop = Loop(VILLAGE)
    told = loop.post().setpoints
    outputs = [{"id": one.id, "measured_p_kw": one.p_kw, "measured_q_kvar": one.q_kvar} for one in told]
    metered = loop.post(buses=[{"id": "sawmill", "measured_vm_pu": 1.06}], devices=outputs)
    measured_at, loop.now = loop.now, loop.now + 30
    rows = [f"{written(measured_at + 900 * period)},{9 + period}" for period in range(3)]
    planned = loop.send("\n".join(["start,load-dairy.p_kw", *rows]).encode())
    assert (len(planned.periods), planned.valid_until) == (3, metered.valid_until)
    assert planned.model_errors[0].correction == metered.model_errors[0].correction == pytest.approx(0.01, abs=1e-3)
    assert len(loop.post(after_s=-20).periods) == 3  # These readings were taken before the forecast arrived.


def test_a_forecast_for_a_network_without_a_time_begins_at_its_start():
    assert Loop(hamlet() | {"timestamp": None}).send(FORECAST.encode()).timestamp == NOON
    issued = f"timestamp,start,house.p_kw\n{ONE},{NOON},1\n,{ONE},2"
    assert len(Loop(hamlet()).send(issued.encode()).periods) == 1


def test_the_client_posts_tables_with_the_same_result_as_json(service, network_id):
    with Client(service.url) as client:
        results = []
        for name in ("village-measurements.json", "village-readings.csv"):
            client.put_network(network_id, VILLAGE)
            results.append(client.post_measurements(network_id, EXAMPLES / name))
        assert (results[1].setpoints, results[1].warnings) == (results[0].setpoints, results[0].warnings)
        assert len(client.post_measurements(network_id, EXAMPLES / "village-forecast.csv").periods) == 4
        stored = client.get_network(network_id)
        with pytest.raises(RefusedError, match=r"line 3, column p_kw \(load-bakery\)"):
            client.post_measurements(network_id, f"timestamp,id,p_kw\n{ONE},load-dairy,1\n,load-bakery,x".encode())
        assert client.get_network(network_id) == stored
