import struct
import zlib

import orjson
import pytest

from opfd.schemas.problem import InputError
from opfd.wording import written
from tests.support.loop import START, Loop, warned
from tests.support.snapshots import edited, refusal_of

YEARS = 1e9


def sound():
    return edited("transformers", 0, tap_pos=0)


@pytest.fixture
def loop():
    return Loop(sound() | {"timestamp": None})


def is_refused(loop, after_s, **post):
    try:
        loop.post(after_s, **post)
    except InputError as error:
        return error.status == 409
    return False


def version_1(timestamp, p_kw):
    index = {"timestamp": timestamp, "columns": [["loads", "p_kw"]], "ids": {"loads": zlib.crc32(b"house\00017\0pump")}}
    content = orjson.dumps(index) + struct.pack("<3d", *p_kw)
    return struct.pack("<4sHII", b"opfd", 1, len(orjson.dumps(index)), zlib.crc32(content)) + content


@pytest.mark.parametrize("ahead_s", [0.5, 4, 60, 7200, YEARS])
def test_a_clock_that_is_ahead_never_makes_the_true_time_old(loop, ahead_s):
    loop.post()
    assert ("timestamp_in_future" in warned(loop.post(ahead_s=ahead_s))) == (ahead_s > 5)
    assert warned(loop.post(0.1)) == {}


def test_what_was_old_before_a_wrong_clock_stays_old_and_what_was_not_does_not_become_so(loop):
    loop.post(ahead_s=-3600)
    loop.post(ahead_s=YEARS)
    assert is_refused(loop, 0, ahead_s=-3700)
    assert not is_refused(loop, 0, ahead_s=-3600)


@pytest.mark.parametrize("ahead_s", [0, 2, 7200])
def test_posts_of_one_clock_keep_their_order_however_fast_it_is(loop, ahead_s):
    loop.post(ahead_s=YEARS)
    loop.post(ahead_s=ahead_s)
    assert is_refused(loop, 1, ahead_s=ahead_s - 11)
    assert not is_refused(loop, 1, ahead_s=ahead_s)


def test_a_snapshot_from_the_future_locks_nothing():
    assert Loop(sound() | {"timestamp": "2062-01-01"}).post().status == "optimal"


def test_a_record_of_version_1_is_freed_from_a_wrong_clock_and_keeps_a_right_one():
    locked = Loop(sound(), version_1("2062-01-01", [7, 1.5, 9]))
    assert locked.post().status == "optimal"
    assert locked.tables.loads["p_kw"].tolist() == [7, 1.5, 9]
    assert is_refused(Loop(sound(), version_1(written(START), [7, 1.5, 9])), 10, ahead_s=-11)


def test_in_a_record_of_version_1_what_was_changed_counts_as_measured():
    old = warned(Loop(sound(), version_1(written(START), [7, 1.5, 9])).post(901))["old_reading"]
    assert old.endswith(": 'house'.")


def test_an_element_that_falls_silent_is_named_until_it_is_heard_again(loop):
    house, other = {"id": "house", "p_kw": 1}, {"id": "17", "p_kw": 1}
    loop.post(loads=[house, other], buses=[{"id": "barn", "measured_vm_pu": 1.07}])
    assert "old_reading" not in warned(loop.post(900, loads=[house]))
    for no_value in ({"quality": "stale"}, {"p_kw": None}, {"p_kw": 1e30}):
        old = warned(loop.post(1, loads=[other | no_value]))["old_reading"]
        assert ["'17'" in old, "'barn'" in old, "house" in old, "pump" in old] == [True, True, False, False]
    assert "old_reading" not in warned(loop.post(max_age_s=1000))
    assert "'17'" not in warned(loop.post(loads=[other]))["old_reading"]


def test_a_wrong_clock_neither_ages_readings_nor_keeps_them_young(loop):
    loop.post(loads=[{"id": "house", "p_kw": 1}])
    assert "old_reading" not in warned(loop.post(ahead_s=YEARS, loads=[{"id": "17", "p_kw": 1}]))
    assert "'house', '17'" in warned(loop.post(901))["old_reading"]


@pytest.mark.parametrize("epoch", ["1801011200000", 1801011200000, "1801011200", "1801011200.25", "1801011200000000"])
def test_a_count_since_1970_is_no_date(epoch):
    assert "since 1970, '2027-01-27T00:53:20Z'" in refusal_of(sound() | {"timestamp": epoch}).faults[0].message


def test_a_network_that_was_stored_with_such_a_count_still_opens():
    snapshot = sound() | {"timestamp": "1801011200000"}
    assert Loop(snapshot).post().status == "optimal"
    assert Loop(snapshot, version_1("1801011200000", [7, 1.5, 9])).post().status == "optimal"


@pytest.mark.parametrize(("name", "warns"), [("route", False), ("Mühle", False), (None, False), ("other town", True)])
def test_a_post_for_another_network_warns(loop, name, warns):
    result = loop.post(network_id=name)
    assert ("'other town'" in warned(result).get("network_id_differs", "")) == warns == bool(result.warnings)
    assert result.network_id == "route"
