"""Measured values in snapshots and posts, and the table of readings that they become."""

import json
import math
from unittest import mock

import pytest

from opfd.formats.snapshot.columns import BALANCED, SNAPSHOT
from opfd.formats.snapshot.exact_spelling import read_quickly
from opfd.formats.snapshot.measurements import (
    MEASUREMENTS,
    apply_measurements,
    dump_readings,
    to_document,
    with_readings,
)
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.grid.quantities import TABLES
from opfd.grid.readings import METER_FIELDS, WHOLE
from opfd.schemas.measurements import Measurements
from opfd.schemas.problem import InputError
from opfd.schemas.snapshot import Snapshot
from opfd.wording import written
from tests.support.loop import START, Loop, warned
from tests.support.phases import by_matrices, lane
from tests.support.snapshots import as_body, edited, hamlet, network_of, refusal_of

NOON, EARLIER = "2026-06-21T12:00:00Z", "2026-06-21T11:45:00Z"


def phased():
    """An unbalanced grid with a spur that has only the phases a and c."""
    snapshot = lane()
    start = snapshot["buses"][-1]["id"]
    snapshot["buses"].append({"id": "spur", "vn_kv": 0.4})
    snapshot["lines"].append(by_matrices("spur", start, "spur", "can"))
    snapshot["loads"] = [
        {"id": "three", "bus": start, "p_kw": 3},
        {"id": "two", "bus": "spur", "p_kw": 2, "phases": "ca"},
        {"id": "one", "bus": "spur", "p_kw": 1, "phases": "c"},
    ]
    snapshot["devices"] = [{"id": "roof", "bus": start, "s_max_kva": 10}]
    snapshot["sources"][0]["id"], snapshot["transformers"][0]["id"] = "grid", "station"
    return snapshot | {"timestamp": NOON}


def rows_of(readings):
    """The readings as (field, row, phase, value, std, age), with None for a deviation that is not given."""
    rows = zip(*(column.tolist() for column in readings), strict=True)
    return [
        (METER_FIELDS[field].name, row, phase, value, None if math.isnan(std) else std, age)
        for field, row, phase, value, std, age in rows
    ]


def post(tables, **parts):
    return apply_measurements(tables, as_body({"timestamp": NOON} | parts))


def in_snapshot(snapshot, table, entry):
    next(one for one in snapshot[table] if one["id"] == entry["id"]).update(entry)
    return network_of(snapshot).readings


def in_post(snapshot, table, entry):
    return post(read_snapshot(as_body(snapshot)), **{table: [entry]}).readings


@pytest.fixture(params=[(one, path) for one in (in_snapshot, in_post) for path in (read_quickly, lambda *_: None)])
def read(request):
    """Reads one element's meters from a snapshot or a post, with the fast or the thorough reader."""
    reader, path = request.param
    with (
        mock.patch("opfd.formats.snapshot.reader.read_quickly", path),
        mock.patch("opfd.formats.snapshot.measurements.read_quickly", path),
    ):
        yield reader


def test_the_schemas_have_exactly_the_meter_fields():
    for layout in (SNAPSHOT, BALANCED, MEASUREMENTS):
        found = {(one.name, meter.name) for one in layout.of_kind("table") for meter in one.inner.of_kind("meter")}
        assert found == {(TABLES[field.table], field.name) for field in METER_FIELDS}


def test_every_field_becomes_a_reading_with_its_deviation_and_age(read):
    for field in METER_FIELDS:
        table, grid = TABLES[field.table], edited("loads", 0, site="home") | {"sites": [{"id": "home"}]}
        entry = {"id": grid[table][-1]["id"], field.name: 1.5, field.std_name: 0.25, "timestamp": EARLIER}
        readings = read(grid, table, entry)
        assert rows_of(readings) == [(field.name, len(grid[table]) - 1, WHOLE, 1.5, 0.25, 900)]
        assert (readings.table.tolist(), readings.row.dtype) == ([field.table], "int64")


@pytest.mark.parametrize(
    ("table", "name", "field", "given", "expected"),
    [
        ("buses", "spur", "measured_vm_pu", [1.01, None, 1.03], [(0, 1.01, 0.5), (2, 1.03, 0.5)]),
        ("buses", "spur", "measured_v_kv", [0.23, 0.24], [(0, 0.23, 0.5), (2, 0.24, 0.5)]),
        ("lines", "spur", "measured_p_to_kw", [None, -2], [(2, -2, 0.5)]),
        ("lines", "spur", "measured_i_from_a", -7, [(WHOLE, 7, 0.5)]),
        ("lines", "spur", "measured_i_from_a", [65535, 3.4e38], [(0, 65535, 0.5), (2, 3.4e38, 0.5)]),
        ("transformers", "station", "measured_q_lv_kvar", [1, 2, 3], [(0, 1, 0.5), (1, 2, 0.5), (2, 3, 0.5)]),
        ("sources", "grid", "measured_p_kw", [None, 2, None], [(1, 2, 0.5)]),
        ("loads", "three", "measured_p_kw", 6, [(WHOLE, 6, 0.5)]),
        ("loads", "three", "measured_p_kw", [1, 2, 3], [(WHOLE, 6, 0.5 * 3**0.5)]),
        ("loads", "three", "measured_p_kw", [None, 2, None], [(WHOLE, 6, 1.5)]),
        ("loads", "two", "measured_q_kvar", [1, 2], [(WHOLE, 3, 0.5 * 2**0.5)]),
        ("loads", "one", "measured_p_kw", [4], [(WHOLE, 4, 0.5)]),
        ("devices", "roof", "measured_p_kw", [1, None, 3], [(WHOLE, 6, 1.5 / 2**0.5)]),
    ],
)
def test_values_by_phase(read, table, name, field, given, expected):
    std_name = next(one.std_name for one in METER_FIELDS if one.name == field)
    rows = rows_of(read(phased(), table, {"id": name, field: given, std_name: 0.5}))
    assert [row[2:5] for row in rows] == list(map(pytest.approx, expected))


@pytest.mark.parametrize(
    ("grid", "table", "name", "fields", "words"),
    [
        (hamlet, "lines", "main", {"measured_p_to_kw": [1, 2, 3]}, "the grid is balanced"),
        (hamlet, "buses", "1", {"measured_vm_pu": [1]}, "the grid is balanced"),
        (hamlet, "buses", "1", {"measured_vm_pu": 1, "measured_v_kv": 0.4}, "as measured_vm_pu. Keep one"),
        (hamlet, "buses", "1", {"measured_v_kv": "0,4"}, "measured_v_kv is '0,4'. A comma"),
        (hamlet, "buses", "1", {"measured_std_pu": -0.1}, "at least 0"),
        (hamlet, "lines", "main", {"measured_std_a": -1}, "at least 0"),
        (hamlet, "loads", "house", {"p_std_kw": -1}, "at least 0"),
        (hamlet, "sources", "grid", {"vm_std_pu": -1}, "at least 0"),
        (hamlet, "loads", "house", {"timestamp": "yesterday"}, "ISO 8601"),
        (hamlet, "loads", "house", {"timestamp": 1782043200}, "'2026-06-21T12:00:00Z'"),
        (phased, "buses", "spur", {"measured_v_kv": 0.23}, "Give a list"),
        (phased, "buses", "spur", {"measured_vm_pu": [1, 1, 1]}, "a value for phase b"),
        (phased, "buses", "spur", {"measured_vm_pu": [1, 1], "measured_v_kv": [None, 0.2]}, "for phase c is also"),
        (phased, "lines", "spur", {"measured_i_to_a": [1]}, "a length of 1"),
        (phased, "lines", "spur", {"measured_p_to_kw": [1, 1, 1]}, "This end of the line has ac"),
        (phased, "lines", "spur", {"measured_p_to_kw": [1] * 4}, "1 to 3"),
        (phased, "transformers", "station", {"measured_i_hv_a": [1, 1]}, "a length of 2"),
        (phased, "loads", "one", {"measured_p_kw": [1, None, None]}, "This load has c"),
    ],
)
def test_one_mistake_is_one_fault_with_its_place(read, grid, table, name, fields, words):
    with pytest.raises(InputError) as caught:
        read(grid(), table, {"id": name} | fields)
    row = 0 if read is in_post else [one["id"] for one in grid()[table]].index(name)
    (fault,) = caught.value.faults
    assert (fault.pointer, fault.id) == (f"/{table}/{row}/{list(fields)[-1]}", name)
    assert words in fault.message


def test_a_bus_may_have_one_phase_in_pu_and_another_in_kv(read):
    entry = {"id": "spur", "measured_vm_pu": [1, None], "measured_v_kv": [None, 0.23]}
    assert [row[2:4] for row in rows_of(read(phased(), "buses", entry))] == [(0, 1), (2, 0.23)]


def test_a_snapshot_without_values_has_no_readings():
    assert network_of(hamlet()).readings is None
    assert network_of(edited("buses", 1, measured_vm_pu=None, measured_std_pu=0.01, timestamp=NOON)).readings is None
    assert in_snapshot(phased(), "buses", {"id": "spur", "measured_vm_pu": [None]}) is None


def test_meters_of_a_miswired_grid_add_no_faults():
    snapshot = phased()
    snapshot["lines"][0]["to_bus"] = "nowhere"
    snapshot["lines"][-1]["measured_p_to_kw"] = [1, 1]
    assert [fault.pointer for fault in refusal_of(snapshot).faults] == ["/lines/0/to_bus"]


def test_only_the_first_period_has_the_readings():
    horizon = {"step_s": 60, "loads": [{"id": "house", "p_kw": [1, 2]}]}
    first, second = network_of(edited("buses", 1, measured_vm_pu=1) | {"horizon": horizon}).periods
    assert (len(first.readings.value), second.readings) == (1, None)


@pytest.mark.parametrize(("timestamp", "ages"), [(None, [900, 0, 0]), ("2026-06-21T11:50:00Z", [300, 0, 0])])
def test_ages_count_from_the_snapshot_or_else_from_its_newest_reading(timestamp, ages):
    snapshot = hamlet() | {"timestamp": timestamp}
    for load, time in zip(snapshot["loads"], (EARLIER, "2026-06-21T14:00+02:00", None), strict=True):
        load |= {"measured_p_kw": 1, "timestamp": time}
    assert network_of(snapshot).readings.age_s.tolist() == ages


def test_the_readings_of_one_element_may_have_different_times():
    tables = read_snapshot(as_body(phased()))
    first = {"id": "spur", "measured_p_to_kw": [1, None], "measured_std_kw": 0.5, "timestamp": EARLIER}
    second = {"id": "spur", "measured_p_to_kw": [None, 2], "measured_std_kw": 0.5}
    stale = {"id": "spur", "measured_p_to_kw": [9, 9, 9], "timestamp": "never", "quality": "stale"}
    rows = rows_of(post(tables, lines=[first, second, stale]).readings)
    assert [row[2:] for row in rows] == [(0, 1, 0.5, 900), (2, 2, 0.5, 0)]
    for field, value in (("measured_p_to_kw", [3, 3]), ("measured_std_kw", 0.6)):
        with pytest.raises(InputError, match="also given in /lines/0") as caught:
            post(tables, lines=[first, second | {field: value}])
        assert [fault.pointer for fault in caught.value.faults] == [f"/lines/1/{field}"]


def test_a_null_value_is_a_warning_but_a_null_timestamp_is_not():
    loads = [{"id": "house", "measured_p_kw": None}, {"id": "17", "measured_p_kw": 1, "timestamp": None}]
    (warning,) = post(read_snapshot(as_body(hamlet())), loads=loads).warnings
    assert (warning.code, warning.message[-10:]) == ("null_reading", ": 'house'.")


def test_a_meter_keeps_its_deviation_but_not_its_value():
    snapshot = edited("buses", 1, measured_vm_pu=1.01, measured_std_pu=0.002, timestamp=EARLIER)
    stored = read_snapshot(as_body(snapshot), stored=True)
    assert to_document(stored) == snapshot
    applied = post(stored, lines=[{"id": "main", "measured_i_to_a": 5, "measured_std_a": 2, "timestamp": EARLIER}])
    assert [row[0] for row in rows_of(applied.readings)] == ["measured_i_to_a"]

    expected = edited("buses", 1, measured_std_pu=0.002) | {"timestamp": NOON}
    expected["lines"][0]["measured_std_a"] = 2
    for tables in (applied.tables, with_readings(stored, dump_readings(applied.tables))):
        assert to_document(tables) == expected
        assert network_from_snapshot(tables).readings is None
        later = post(tables, buses=[{"id": "1", "measured_v_kv": 0.4}], lines=[{"id": "main", "measured_i_from_a": 6}])
        assert later.readings.std.tolist() == [0.002, 2]


def test_what_the_models_write_is_read_the_same():
    snapshot = phased()
    snapshot["lines"][-1] |= {"measured_p_to_kw": [1, None], "measured_i_to_a": 4, "timestamp": EARLIER}
    rows = rows_of(network_of(snapshot).readings)
    assert rows_of(network_of(Snapshot(**snapshot).model_dump_json().encode()).readings) == rows
    entry = {name: value for name, value in snapshot["lines"][-1].items() if name.startswith(("id", "meas", "time"))}
    body = Measurements(timestamp=NOON, lines=[entry]).model_dump_json().encode()
    assert rows_of(apply_measurements(read_snapshot(as_body(phased())), body).readings) == rows


def test_smart_meters_take_the_fast_path():
    meters = [
        {"id": f"{row}", "measured_p_kw": row, "measured_q_kvar": [1, None], "timestamp": written(START - row)}
        | {"measured_std_kw": 0.1, "p_std_kw": 1}
        for row in range(50)
    ]
    loads = [meter | {"bus": "2", "p_kw": 1, "group": "homes"} for meter in meters]
    groups = [{"id": "homes", "std_percent": 20}]
    assert read_quickly(as_body(hamlet() | {"loads": loads, "load_groups": groups}), BALANCED)
    body = json.dumps({"timestamp": NOON, "loads": meters, "load_groups": groups})
    assert read_quickly(body.encode(), MEASUREMENTS)
    assert not read_quickly(body.replace('"id": "7",', '"id": "7", "measured_p_kw": 0,').encode(), MEASUREMENTS)


def test_a_value_is_as_old_as_its_own_timestamp():
    loop, old = Loop(hamlet()), {"timestamp": written(START - 1000)}
    house, tie = {"id": "house", "p_kw": 2}, {"id": "tie", "closed": True}
    assert "old_reading" not in warned(loop.post(loads=[house]))
    assert "old_reading" not in warned(loop.post(loads=[{"id": "house", "measured_p_kw": 2} | old]))
    assert "old_reading" not in warned(loop.post(loads=[house, {"id": "house", "in_service": True} | old]))
    message = warned(loop.post(loads=[house | old, {"id": "house", "measured_p_kw": 2}], switches=[tie | old]))
    assert "'house'" in message["old_reading"]
    assert "'tie'" in message["old_reading"]


def test_a_deviation_need_not_be_repeated():
    loop = Loop(hamlet())
    loop.post(loads=[{"id": "house", "p_std_kw": 1, "measured_std_kw": 1}], buses=[{"id": "1", "measured_vm_pu": 1.05}])
    message = warned(loop.post(1000))["old_reading"]
    assert "buses" in message
    assert "loads" not in message
