import math
from datetime import UTC, datetime

import pytest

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
from opfd.schemas.problem import InputError
from tests.support.snapshots import as_body, assert_same, edited, hamlet, network_of

NOON = "2026-06-21T12:00:05Z"
CHANGES = {
    "buses": [{"id": "Süd", "v_min_pu": 0.92, "v_max_pu": 1.08}],
    "sources": [{"id": "grid", "vm_pu": 0.99, "va_deg": 0, "p_min_kw": -20, "q_max_kvar": 30, "price": 1}],
    "lines": [{"id": "ring", "open_end": "to", "i_max_a": 90}, {"id": "main", "in_service": False}],
    "transformers": [{"id": "station", "tap_pos": 1, "max_loading_percent": 120}],
    "switches": [{"id": "tie", "closed": False}],
    "shunts": [{"id": "bank", "q_kvar": -10}],
    "loads": [{"id": "pump", "in_service": True}, {"id": "house", "p_kw": 4.5, "q_kvar": 0}],
    "devices": [{"id": "mill", "s_max_kva": 15, "pf_min": 0.9}, {"id": "roof", "p_min_kw": 1, "p_max_kw": 2}],
}


@pytest.fixture
def tables():
    return read_snapshot(as_body(hamlet()))


def post(tables, **parts):
    return apply_measurements(tables, as_body({"timestamp": NOON} | parts))


def faults_of(tables, **parts):
    with pytest.raises(InputError) as caught:
        post(tables, **parts)
    assert caught.value.status == 422
    return {fault.pointer: fault.message for fault in caught.value.faults}


def test_a_post_gives_what_the_edited_snapshot_would(tables):
    expected = hamlet() | {"timestamp": NOON}
    for name, readings in CHANGES.items():
        for element in expected[name]:
            element |= next((reading for reading in readings if reading["id"] == element["id"]), {})
    applied = post(tables, **CHANGES)
    assert_same(network_from_snapshot(applied.tables), network_of(expected))
    assert to_document(applied.tables) == expected
    assert applied.warnings == []
    assert to_document(tables) == hamlet()
    assert_same(network_from_snapshot(tables), network_of(hamlet()))


def test_a_clean_post_takes_the_quick_path():
    assert read_quickly(as_body({"timestamp": NOON} | CHANGES), MEASUREMENTS) is not None


def test_a_post_is_read_in_any_spelling(tables):
    body = f'{{"TimeStamp": "{NOON}", "Loads": [{{"ID": 17, "P_kW": "2.5", "Quality": "GOOD"}}]}}'.encode("utf-16")
    assert apply_measurements(tables, body).tables.loads["p_kw"].tolist() == [3, 2.5, 9]


@pytest.mark.parametrize("text", [NOON, "2026-06-21t12:00:05z", "2026-06-21 12:00:05", "2026-06-21T14:00:05.000+02:00"])
def test_the_timestamp_is_an_instant_and_is_echoed_as_posted(tables, text):
    applied = post(tables, timestamp=text)
    assert applied.timestamp == datetime(2026, 6, 21, 12, 0, 5, tzinfo=UTC)
    assert applied.tables.timestamp == text


@pytest.mark.parametrize("quality", ["invalid", "stale"])
@pytest.mark.parametrize("junk", [{"p_kw": 0}, {"p_kw": math.nan}, {"p_kw": "#N/A", "in_service": [], "raw": 1}])
def test_a_bad_reading_keeps_the_last_good_value_and_warns(tables, quality, junk):
    earlier = post(tables, loads=[{"id": "house", "p_kw": 7}]).tables
    applied = post(earlier, loads=[{"id": "house", "quality": quality} | junk, {"id": "17", "p_kw": 2}])
    assert applied.tables.loads["p_kw"].tolist() == [7, 2, 9]
    (warning,) = applied.warnings
    assert warning.code == f"{quality}_reading"
    assert "'house'" in warning.message


def test_each_field_of_an_element_may_have_its_own_quality(tables):
    readings = [{"id": "house", "p_kw": 7}, {"id": "house", "p_kw": 0, "q_kvar": 0, "quality": "stale"}]
    loads = post(tables, loads=readings).tables.loads
    assert (loads["p_kw"][0], loads["q_kvar"][0]) == (7, 1)


def test_null_does_not_lift_a_limit(tables):
    applied = post(tables, devices=[{"id": "roof", "p_max_kw": None}])
    assert applied.tables.devices["p_max_kw"][0] == 8
    assert [warning.code for warning in applied.warnings] == ["null_reading"]


@pytest.mark.parametrize(("closed", "codes"), [(None, ["line_closed"]), ("none", [])])
def test_an_open_end_can_be_closed(tables, closed, codes):
    applied = post(tables, lines=[{"id": "ring", "open_end": closed}])
    assert_same(
        network_from_snapshot(applied.tables), network_of(edited("lines", 2, open_end=None) | {"timestamp": NOON})
    )
    assert [warning.code for warning in applied.warnings] == codes


def test_a_faulty_post_lists_every_fault_and_changes_nothing(tables):
    faults = faults_of(
        tables,
        timestamp="noon",
        sources=[{"id": "grid", "in_service": False}],
        lines=[{"id": "main", "r_ohm": 1}],
        transformers=[{"id": "station", "tap_pos": -50}],
        loads=[
            {"id": "house", "p_kw": 5},
            {"id": "hause", "p_kw": 1},
            {"id": "house", "p_kw": 6},
            {"id": "17", "p_kw": "1,5"},
        ],
        devices=[{"id": "battery", "pf_min": 0.9}, {"id": "roof", "p_max_kw": -1}],
    )
    assert set(faults) == {
        "/timestamp",
        "/sources",
        "/lines/0/r_ohm",
        "/transformers/0/tap_pos",
        "/loads/1/id",
        "/loads/2/p_kw",
        "/loads/3/p_kw",
        "/devices/0/pf_min",
        "/devices/1/p_max_kw",
    }
    assert "Did you mean 'house'?" in faults["/loads/1/id"]
    assert_same(network_from_snapshot(tables), network_of(hamlet()))


def test_a_post_needs_a_timestamp(tables):
    assert "required" in faults_of(tables, timestamp=None)["/timestamp"]


def test_a_device_is_checked_when_it_returns_to_service(tables):
    off = post(tables, devices=[{"id": "roof", "in_service": False, "p_max_kw": -1}]).tables
    assert list(faults_of(off, devices=[{"id": "roof", "in_service": True}])) == ["/devices/0/in_service"]


def test_the_record_restores_every_post_since_the_snapshot(tables):
    first = post(tables, **CHANGES).tables
    restored = with_readings(tables, dump_readings(first))
    second = post(restored, timestamp="2026-06-21T12:00:06Z", loads=[{"id": "17", "p_kw": 0.1}]).tables
    for base in (tables, first):
        again = with_readings(base, dump_readings(second))
        assert_same(network_from_snapshot(again), network_from_snapshot(second))
        assert to_document(again) == to_document(second)
    assert again.devices["s_max_kva"].tolist() == [10, 5, 15]
    assert to_document(with_readings(tables, dump_readings(tables))) == hamlet()


def test_a_record_of_version_1_stays_readable(tables):
    record = bytes.fromhex(
        "6f706664010060000000ac4f1ac37b2274696d657374616d70223a22323032362d30362d32315431323a30303a30355a"
        "222c22636f6c756d6e73223a5b5b226c696e6573222c226f70656e5f656e64225d5d2c22696473223a7b226c696e6573"
        "223a333138373433393937337d7d000000000000000000000000000000000000000000000040"
    )
    expected = edited("lines", 2, open_end="to") | {"timestamp": NOON}
    assert to_document(with_readings(tables, record)) == expected


def test_a_record_that_does_not_fit_is_refused(tables):
    record = dump_readings(post(tables, **CHANGES).tables)
    for base, blob, words in (
        (tables, b"junk", "not a record"),
        (tables, record[:-1], "damaged"),
        (tables, record[:4] + b"\3" + record[5:], "version 3"),
        (read_snapshot(as_body(edited("loads", 0, id="hut"))), record, "other loads"),
    ):
        with pytest.raises(ValueError, match=words):
            with_readings(base, blob)


def test_meta_that_json_cannot_hold_is_made_writable():
    meta = {"nan": math.nan, "big": [10**30], "half": "\ud800", "fine": [1, True, None, 0.5]}
    kept = to_document(read_snapshot(as_body(hamlet() | {"meta": meta})))["meta"]
    assert kept == {"nan": None, "big": [str(10**30)], "half": "?", "fine": meta["fine"]}
