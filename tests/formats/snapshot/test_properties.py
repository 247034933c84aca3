import gzip
import json
import warnings
from unittest import mock

import numpy as np
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opfd.formats.snapshot.columns import SNAPSHOT, TABLE_NAMES
from opfd.formats.snapshot.exact_spelling import read_quickly
from opfd.formats.snapshot.measurements import MEASUREMENTS, apply_measurements, to_document
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.schemas.problem import InputError
from tests.support.snapshots import EXAMPLES, as_body, assert_same, edited, hamlet, network_of

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=250)

NAMES = ["bus", "from_bus", "to_bus", "hv_bus", "lv_bus", "id"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
EDGES = [0, -0.0, 1, -1, 0.5, 2, 5e-324, 1e-200, 1e-30, 1e-9, 1e-6, 1e-3, 100, 1e4, 1e12, -1e12, 1e308, 2**64, 10**400]
WORDS = ["", "1", "mv", "to", "load", "storage", "linear", "alpha_fair", "stale", "1,5", 'a"b', "\0", "\ud800", "null"]
anything = st.recursive(
    st.sampled_from([*EDGES, *WORDS, None, True, False]) | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["kind", "id", *WORDS]), inner, max_size=2)
    ),
    max_leaves=3,
)


def respelt(value, random, key=""):
    def any_case(text):
        return random.choice([str, str.upper, str.title])(text)

    if key == "meta":
        return value
    if isinstance(value, dict):
        pairs = [(any_case(name), respelt(inner, random, name)) for name, inner in value.items()]
        return dict(random.sample(pairs, len(pairs)))
    if isinstance(value, list):
        return [respelt(inner, random) for inner in value]
    if isinstance(value, bool):
        return random.choice([value, int(value), any_case(str(value))])
    if not isinstance(value, str):
        return random.choice([value, float(value), str(value), f" {value:+.17E} "])
    if key in NAMES and value.isdigit():
        return random.choice([value, int(value), float(value)])
    return any_case(value) if key in ("kind", "tap_side", "open_end") else value


@settings(seeded, max_examples=80)
@given(st.randoms(use_true_random=True), st.sampled_from(ENCODINGS), st.sampled_from([bytes, gzip.compress]))
def test_any_respelling_gives_the_same_network(random, encoding, pack):
    text = json.dumps(respelt(hamlet(), random), ensure_ascii=random.random() < 0.5, indent=random.choice([None, "\t"]))
    body = pack(text.replace("\n", random.choice(["\n", "\r\n", "\r"])).encode(encoding))
    assert_same(network_of(body), network_of(hamlet()))
    assert to_document(read_snapshot(body)) == hamlet()


def with_every_null():
    snapshot = hamlet()
    for name in TABLE_NAMES:
        snapshot[name] = [dict.fromkeys(SNAPSHOT.fields[name].inner.fields) | element for element in snapshot[name]]
    snapshot["devices"][1]["utility"] |= {"weight": None, "alpha": None}
    return snapshot


def test_null_means_not_given():
    assert_same(network_of(with_every_null()), network_of(hamlet()))
    bare = {key: hamlet()[key] for key in ("buses", "sources")}
    assert_same(network_of(dict.fromkeys(SNAPSHOT.fields) | bare), network_of(bare))


@pytest.mark.parametrize(
    "document",
    [hamlet(), with_every_null(), edited("loads", 1, id=17, bus=2), (EXAMPLES / "village.json").read_bytes()],
    ids=["meta", "nulls", "integer ids", "example"],
)
def test_clean_snapshots_take_the_quick_path(document):
    assert read_quickly(as_body(document), SNAPSHOT) is not None


def outcome(read):
    """A network or a problem document; nothing else may come, not even a warning from NumPy."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            tables = read()
        except InputError as error:
            return orjson.loads(orjson.dumps(error.problem()))
        network = network_from_snapshot(tables)
        assert_sound(network)
    assert_same(network_of(orjson.dumps(to_document(tables))), network)
    return network


def assert_sound(network):
    buses, branches, devices = network.buses, network.branches, network.devices
    conducting = branches.impedance[branches.impedance != 0]
    finite = [buses.load, buses.shunt, buses.v_min, conducting, 1 / conducting, branches.shunt, branches.ratio]
    finite += [1 / branches.ratio, 1 / branches.limit, devices.p_range, devices.q_range, devices.p_cost, devices.q_cost]
    finite += [devices.fair_weight, network.sources.p_cost, network.reference_angle]
    assert all(np.isfinite(np.abs(values) ** 2).all() for values in finite)
    assert (buses.v_min <= buses.v_max).all()
    assert ((branches.ends >= 0) & (branches.ends < len(buses.v_min))).all()
    for bounds in (devices.p_range, devices.q_range, network.sources.p_range):
        assert (bounds[:, 0] <= bounds[:, 1]).all()
    fair = devices.fair_weight > 0
    lowest = devices.fair_offset[fair] + devices.p_range[fair, 0] / devices.s_max[fair]
    assert (lowest > 0).all()
    assert np.isfinite(lowest ** (-1 - devices.fair_alpha[fair])).all()


def assert_every_path_agrees(read):
    """Quickly where possible; thoroughly; and thoroughly as a stream, which meets faults of syntax later."""
    usual = outcome(read)
    with (
        mock.patch("opfd.formats.snapshot.reader.read_quickly", return_value=None),
        mock.patch("opfd.formats.snapshot.measurements.read_quickly", return_value=None),
    ):
        assert_same(outcome(read), usual)
        with mock.patch("opfd.formats.text.json.parse.CHEAP_TO_PARSE", 0):
            streamed = outcome(read)
    if isinstance(usual, dict) and usual["status"] == 422:
        assert streamed["status"] == 422
    else:
        assert_same(streamed, usual)


def mutate(data, document, layout, values):
    for _ in range(data.draw(st.integers(1, 3))):
        table = data.draw(st.sampled_from(TABLE_NAMES))
        owner, fields = data.draw(st.sampled_from(document[table])), layout.fields[table].inner.fields
        if isinstance(owner.get("utility"), dict) and data.draw(st.booleans()):
            owner, fields = owner["utility"], fields["utility"].inner.fields
        names = [name for name, field in fields.items() if values is anything or field.kind in ("number", "flag")]
        owner[data.draw(st.sampled_from(names))] = data.draw(values)
    return as_body(document)


@pytest.mark.parametrize("values", [anything, st.sampled_from(EDGES)], ids=["anything", "extreme numbers"])
@seeded
@given(data=st.data())
def test_any_values_give_a_sound_network_or_a_refusal_on_every_path(values, data):
    body = mutate(data, hamlet(), SNAPSHOT, values)
    assert_every_path_agrees(lambda: read_snapshot(body))


@seeded
@given(st.data())
def test_any_damage_to_the_text_likewise(data):
    body = as_body(hamlet())
    start = data.draw(st.integers(0, len(body)))
    end = start + data.draw(st.sampled_from([0, 1, 2, 9, len(body)]))
    junk = data.draw(st.binary(max_size=3) | st.text('"\\{}[],:0.e- u', max_size=3).map(str.encode))
    assert_every_path_agrees(lambda: read_snapshot(body[:start] + junk + body[end:]))


@settings(seeded, max_examples=100)
@given(st.sampled_from([b"", b"{", b"\x1f\x8b", b"\xff\xfe", b"\0\0\0"]), st.binary())
def test_any_bytes_are_refused(start, rest):
    assert outcome(lambda: read_snapshot(start + rest))["status"] in (400, 422)


@pytest.mark.parametrize("values", [anything, st.sampled_from(EDGES)], ids=["anything", "extreme numbers"])
@settings(seeded, max_examples=150)
@given(data=st.data())
def test_any_measurements_likewise(values, data):
    snapshot = hamlet()
    post = {name: [{"id": element["id"]} for element in snapshot[name]] for name in TABLE_NAMES}
    body = mutate(data, post | {"timestamp": "2026-06-21T12:00:01Z"}, MEASUREMENTS, values)
    tables = read_snapshot(as_body(snapshot))
    assert_every_path_agrees(lambda: apply_measurements(tables, body).tables)
