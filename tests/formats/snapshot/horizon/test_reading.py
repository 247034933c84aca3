"""A horizon in a snapshot."""

import copy
import json
import math
import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opfd.formats.snapshot.columns import BALANCED, SNAPSHOT, TABLE_NAMES
from opfd.formats.snapshot.exact_spelling import read_quickly
from opfd.formats.snapshot.export import to_document
from opfd.formats.snapshot.measurements import MEASUREMENTS
from opfd.formats.snapshot.reader import read_snapshot
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_BUS_PERIODS, MAX_PERIODS
from opfd.schemas.snapshot import Snapshot
from tests.support.phases import suburb
from tests.support.snapshots import as_body, assert_same, edited, network_of, refusal_of

NOON = 1_782_043_200  # the hamlet's timestamp
EVERYTHING = {
    "buses": [{"id": "2", "v_max_pu": [1.1, 1.06, None]}],
    "sources": [{"id": "grid", "price": [0.1, -0.2, 0.3], "p_max_kw": [None, 40, None]}],
    "lines": [{"id": "ring", "open_end": ["none", "to", None]}, {"id": "main", "i_max_a": [90, 80, 70]}],
    "transformers": [{"id": "station", "tap_pos": [0, 1, 2]}],
    "switches": [{"id": "tie", "closed": [True, False, True]}],
    "shunts": [{"id": "bank", "q_kvar": [0, -5, -10]}],
    "loads": [{"id": "pump", "in_service": [False, True, True]}, {"id": "house", "p_kw": [1, 2, 3]}],
    "devices": [{"id": "roof", "p_max_kw": [9, 4, 0]}, {"id": "battery", "energy_min_kwh": [0, 1, 8]}],
}


def day(**horizon):
    return edited("devices", 1, capacity_kwh=10, energy_kwh=5) | {"horizon": {"step_s": 900} | horizon}


def house(*values, **more):
    return day(loads=[{"id": "house", "p_kw": list(values)}], **more)


def alone(snapshot, period):
    instant = copy.deepcopy(snapshot)
    horizon = instant.pop("horizon")
    for table in TABLE_NAMES:
        for series in horizon.get(table, ()):
            element = next(one for one in instant[table] if one["id"] == series["id"])
            element |= {key: own[period] for key, own in series.items() if key != "id" and own[period] is not None}
    return instant


def periods_of(network):
    return [replace(network, horizon=None), *network.horizon.later]


def assert_same_periods(got, want):
    for one, other in zip(got, want, strict=True):
        assert_same(one, other)


def test_each_period_is_the_snapshot_with_its_values():
    network = network_of(day(**EVERYTHING))
    assert (network.horizon.step_s, network.horizon.first_s, network.horizon.now_s) == (900, 900, NOON)
    assert_same_periods(periods_of(network), [network_of(alone(day(**EVERYTHING), period)) for period in range(3)])


def test_so_is_each_period_of_an_unbalanced_grid():
    snapshot, chance = suburb(), random.Random(1)
    loads = [{"id": load["id"], "p_kw": [chance.random() for _ in range(4)]} for load in snapshot["loads"]]
    snapshot["horizon"] = {"step_s": 60, "loads": loads}
    for period, feeder in enumerate(periods_of(network_of(snapshot))):
        assert [load.kva for load in feeder.loads] == [load.kva for load in network_of(alone(snapshot, period)).loads]


def test_a_series_is_taken_for_all_that_a_reading_may_change():
    for table in TABLE_NAMES:
        read = {name for name in MEASUREMENTS.fields[table].inner.fields if not name.startswith("measured_")}
        series = SNAPSHOT.fields["horizon"].inner.fields[table].inner.fields
        read -= {"quality", "meta", "timestamp", "p_max_known", "controllable", "step"}
        assert set(series) == read - {"capacity_kwh", "energy_kwh", "energy_end_kwh"}
        assert all(field.unit == SNAPSHOT.fields[table].inner.fields[name].unit for name, field in series.items())


def test_any_spelling_and_the_schemas_own_give_the_same():
    snapshot = day(**EVERYTHING)
    assert read_quickly(as_body(snapshot), BALANCED) is not None
    want = periods_of(network_of(snapshot))
    assert_same_periods(periods_of(network_of(Snapshot(**snapshot).model_dump_json().encode())), want)
    text = json.dumps(snapshot)
    for exact, other in [
        *(('"horizon"', '"Horizon"'), ('"step_s": 900', '"STEP_S": "900"'), ('"id": "2", "v_max', '"id": 2, "V_max')),
        *(("[1, 2, 3]", '["1", " 2.0", 3]'), ("[true, false, true]", '[1, "FALSE", "1"]'), ('"to"', '"To"')),
    ]:
        assert exact in text
        text = text.replace(exact, other)
        assert_same_periods(periods_of(network_of(text.encode())), want)


def test_an_export_is_read_the_same():
    exported = to_document(read_snapshot(as_body(day(**EVERYTHING))))
    assert "start" not in exported["horizon"]
    assert_same_periods(periods_of(network_of(exported)), periods_of(network_of(day(**EVERYTHING))))


def test_without_a_timestamp_the_time_is_unknown():
    horizon = network_of(house(1) | {"timestamp": None}).horizon
    assert (horizon.later, horizon.first_s, math.isnan(horizon.now_s)) == ([], 900, True)


def test_periods_before_the_timestamp_have_passed():
    network = network_of(house(1, 2, 3, start="2026-06-21T11:40:00Z"))
    assert [one.buses.load[2].real for one in periods_of(network)] == [3.5, 4.5]
    assert network.horizon.first_s == 600


@pytest.mark.parametrize(("start", "code"), [("11:30", "horizon_used_up"), ("12:01", "horizon_not_begun")])
def test_outside_the_horizon_the_instant_is_alone(start, code):
    network = network_of(house(1, 2, start=f"2026-06-21T{start}Z"))
    assert (network.horizon, network.buses.load[2].real, [one.code for one in network.warnings]) == (None, 4.5, [code])


def test_noise_is_zero_and_is_named_once():
    first, *later = periods_of(network_of(day(devices=[{"id": "roof", "p_max_kw": [3, -0.1, -0.2]}])))
    assert [(one.devices.p_range[0, 1], one.warnings) for one in later] == [(0, []), (0, [])]
    assert [(one.code, one.message[:11]) for one in first.warnings] == [("negative_p_max", "In period 1")]


def test_each_period_has_the_taps_that_the_solve_sets_and_no_series_for_them():
    snapshot = house(1, 2)
    snapshot["transformers"][0] |= {"tap_min": -2, "tap_max": 2}
    assert [len(one.tap_changers) for one in periods_of(network_of(snapshot, taps="optimised"))] == [1, 1]
    snapshot["horizon"]["transformers"] = [{"id": "station", "tap_pos": [0, 1]}]
    assert network_of(snapshot).horizon
    (fault,) = refusal_of(snapshot, taps="optimised").faults
    assert (fault.pointer, fault.id) == ("/horizon/transformers/0/tap_pos", "station")


def series(table, name, **fields):
    return day(**{table: [{"id": name} | fields]})


@pytest.mark.parametrize(
    ("snapshot", "pointer", "name", "words"),
    [
        (day(), "", None, "has no series"),
        (day() | {"horizon": [1]}, "", None, "Give an object"),
        (house(1, step_s=None), "/step_s", None, "required"),
        (house(1, step_s=0), "/step_s", None, "at least 1"),
        (house(1, start="soon"), "/start", None, "start is 'soon'"),
        (house(1, load=[]), "/load", None, "Did you mean 'loads'?"),
        (house(), "/loads/0/p_kw", "house", "is empty"),
        (house(1, "1,5"), "/loads/0/p_kw/1", "house", "decimal point"),
        (house(1, 2, math.nan), "/loads/0/p_kw/2", "house", "NaN"),
        (house(True), "/loads/0/p_kw/0", "house", "plain number"),
        (series("loads", "house", p_kw=3), "/loads/0/p_kw", "house", "a value for each period"),
        (series("loads", "hause", p_kw=[3]), "/loads/0/id", "hause", "Did you mean 'house'?"),
        (series("loads", "house", p_mw=[3]), "/loads/0/p_mw", "house", "multiply by 1,000"),
        (series("loads", "house", quality=["good"]), "/loads/0/quality", "house", "cannot change within"),
        (series("devices", "battery", energy_kwh=[3]), "/devices/0/energy_kwh", "battery", "cannot change within"),
        (series("devices", "roof", pf_min=[1, 90]), "/devices/0/pf_min/1", "roof", "at most 1"),
        (series("devices", "roof", p_max_kw=[1, -3, -3]), "/devices/0/p_max_kw/1", "roof", "In period 1: p_max_kw"),
        (series("devices", "roof", energy_min_kwh=[1]), "/devices/0/energy_min_kwh/0", "roof", "capacity_kwh"),
        (series("devices", "battery", energy_min_kwh=[1, 11]), "/devices/0/energy_min_kwh/1", "battery", "above"),
        (series("buses", "1", v_max_pu=[1, 0.9]), "/buses/0/v_max_pu/1", "1", "in order"),
        (series("sources", "grid", in_service=[1, 0, 0]), "/sources", None, "In period 1: No source"),
        (day(loads=[{"id": "17", "p_kw": [1]}] * 2), "/loads/1/p_kw", "17", "also given in /horizon/loads/0"),
        (
            house(1, 2, sources=[{"id": "grid", "price": [1, 2, 3], "vm_pu": [1, 1, 1]}]),
            *("/loads/0/p_kw", "house", "p_kw of 'house' has a length of 2, but price of 'grid' has 3"),
        ),
    ],
)
def test_a_fault_is_named(snapshot, pointer, name, words):
    (fault,) = refusal_of(snapshot).faults
    assert (fault.pointer, fault.id) == (f"/horizon{pointer}", name)
    assert words in fault.message


@pytest.mark.parametrize("key", ['"horizon": ', '"step_s": ', '"p_kw": [7]'])
def test_a_repeated_key_is_refused(key):
    text = json.dumps(house(7)).replace(key, f"{key.partition(':')[0]}: null, {key}")
    assert "more than once" in refusal_of(text.encode()).faults[0].message


def test_a_horizon_that_is_too_large_is_refused_with_its_limit():
    refusal = refusal_of(house(*[1] * (MAX_PERIODS + 1)))
    assert (refusal.status, f"at most {MAX_PERIODS:,}" in refusal.detail) == (413, True)
    snapshot = house(*[1] * (MAX_BUS_PERIODS // 1000 + 1))
    snapshot["buses"] += [{"id": f"spare {count}", "vn_kv": 0.4} for count in range(995)]
    refusal = refusal_of(snapshot)
    assert (refusal.status, f"1,000 buses may be at most {MAX_BUS_PERIODS:,}" in refusal.detail) == (413, True)
    snapshot["loads"][0]["phases"] = "a"
    snapshot["horizon"]["loads"][0]["p_kw"].pop()
    assert "unbalanced one counts as" in refusal_of(snapshot).detail


JUNK = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["", "to", "1", 'a"b', "roof", "\0"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["id", "p_kw", "x"]), inner),
    max_leaves=5,
)


@given(st.data(), JUNK)
def test_junk_anywhere_is_read_or_refused(data, junk):
    snapshot = owner = day(**copy.deepcopy(EVERYTHING), start=None)
    key = "horizon"
    while isinstance(inner := owner[key], dict | list) and data.draw(st.integers(0, 5)):
        owner, key = inner, data.draw(st.sampled_from(list(inner) if isinstance(inner, dict) else range(len(inner))))
    owner[key] = junk
    try:
        network_of(snapshot)
    except InputError as error:
        assert error.faults  # noqa: PT017
