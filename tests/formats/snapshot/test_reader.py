import json
import math
import tracemalloc

import pytest

from opfd.formats.snapshot.reader import read_snapshot
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_BUSES
from tests.support.snapshots import as_body, assert_same, edited, hamlet, network_of, refusal_of

LINEAR = {"kind": "linear"}
STORAGE = {"kind": "storage", "p_max_kw": None, "pf_min": None}

# table, row, the change, the field that is pointed at, and words of the message
FAULTS = [
    ("lines", 0, {"imax_a": 100}, "imax_a", "Did you mean 'i_max_a'?"),
    ("lines", 0, {"a/b~": None}, "a~1b~0", "the fields are id,"),
    ("lines", 0, {"I_max_A": 900}, "I_max_A", "more than once"),
    ("loads", 0, {"p_kw": "1,500"}, "p_kw", "decimal point"),
    ("loads", 0, {"p_kw": "3 kW"}, "p_kw", "plain number in kW"),
    ("loads", 0, {"p_kw": "1_000"}, "p_kw", "plain number"),
    ("loads", 0, {"p_kw": "nan"}, "p_kw", "plain number"),
    ("loads", 0, {"p_kw": True}, "p_kw", "is true"),
    ("loads", 0, {"p_kw": math.nan}, "p_kw", "NaN"),
    ("loads", 0, {"p_kw": 1e300}, "p_kw", "at most 1e+12"),
    ("loads", 0, {"p_kw": None}, "p_kw", "required"),
    ("loads", 0, {"in_service": 2}, "in_service", "true or false"),
    ("loads", 0, {"meta": [1]}, "meta", "Give an object"),
    ("loads", 0, {"bus": "Barn "}, "bus", "Did you mean 'barn'?"),
    ("loads", 0, {"bus": 1.5}, "bus", "text or an integer"),
    ("loads", 0, {"bus": "a\0"}, "bus", "NUL"),
    ("loads", 0, {"bus": "\ud800"}, "bus", "surrogate"),
    ("loads", 0, {"bus": "x" * 9999}, "bus", "9,999 characters"),
    ("loads", 1, {"id": "house"}, "id", "/loads/0"),
    ("lines", 0, {"i_max_a": ""}, "i_max_a", "leave the field out"),
    ("lines", 0, {"i_max_a": math.inf}, "i_max_a", "leave the field out"),
    ("lines", 0, {"i_max_a": 0}, "i_max_a", "at least"),
    ("lines", 0, {"r_ohm": -1}, "r_ohm", "at least 0"),
    ("lines", 0, {"to_bus": "mv"}, "to_bus", "two voltage levels"),
    ("lines", 0, {"to_bus": "1"}, "to_bus", "same bus"),
    ("switches", 0, {"to_bus": "mv"}, "to_bus", "two voltage levels"),
    ("switches", 0, {"in_service": False}, "in_service", "no field"),
    ("buses", 1, {"v_min_pu": 1.06}, "v_min_pu", "above v_max_pu"),
    ("buses", 1, {"v_min_pu": 1.15, "v_max_pu": "1,2"}, "v_max_pu", "decimal point"),
    ("buses", 1, {"vn_kv": 0}, "vn_kv", "at least"),
    ("sources", 0, {"p_max_kw": -100}, "p_min_kw", "above p_max_kw"),
    ("sources", 0, {"q_min_kvar": 1, "q_max_kvar": 0}, "q_min_kvar", "above q_max_kvar"),
    ("sources", 0, {"vm_pu": 0}, "vm_pu", "in_service to false"),
    ("sources", 0, {"vm_pu": 20.4}, "vm_pu", "in pu"),
    ("transformers", 0, {"vkr_percent": 6}, "vkr_percent", "above vk_percent"),
    ("transformers", 0, {"pfe_kw": 600}, "pfe_kw", "above sn_kva"),
    ("transformers", 0, {"tap_pos": -40}, "tap_pos", "no voltage"),
    ("transformers", 0, {"tap_min": 2, "tap_max": -2}, "tap_min", "above tap_max"),
    ("transformers", 0, {"hv_bus": "1", "lv_bus": "mv"}, "hv_bus", "Swap"),
    ("transformers", 0, {"hv_bus": "1"}, "lv_bus", "same bus"),
    ("transformers", 0, {"vn_lv_kv": 410}, "vn_lv_kv", "lv_bus is at 0.4 kV"),
    ("devices", 0, {"kind": "storrage"}, "kind", "Did you mean 'storage'?"),
    ("devices", 0, {"p_min_kw": 9}, "p_min_kw", "above p_max_kw"),
    ("devices", 0, {"p_min_kw": 11, "p_max_kw": 12}, "p_min_kw", "above s_max_kva"),
    ("devices", 0, {"p_max_kw": -1}, "p_max_kw", "p_min_kw is 0 for kind 'pv'"),
    ("devices", 0, {"kind": "load", "p_min_kw": 1, "p_max_kw": None}, "p_min_kw", "Injection is positive"),
    ("devices", 0, {"q_min_kvar": 2, "q_max_kvar": 1}, "q_min_kvar", "above q_max_kvar"),
    ("devices", 0, {"p_min_kw": 8, "q_max_kvar": -6.0001}, "s_max_kva", "more than s_max_kva"),
    ("devices", 0, {"p_max_kw": 4, "q_min_kvar": 3.0001}, "pf_min", "does not allow"),
    ("devices", 0, {"p_max_kw": 10, "q_min_kvar": 6.0001}, "pf_min", "does not allow"),
    ("devices", 0, {"pf_min": 1, "q_min_kvar": 1e-3}, "pf_min", "does not allow"),
    ("devices", 1, {"pf_min": 0.9}, "pf_min", "not convex"),
    ("devices", 0, STORAGE, "utility", "undefined"),
    ("devices", 0, {"p_min_kw": -0.1, "pf_min": None}, "utility", "undefined"),
    ("devices", 0, STORAGE | {"utility": {"kind": "lineal"}}, "utility/kind", "Did you mean 'linear'?"),
    ("devices", 0, {"utility": "linear"}, "utility", "Give an object"),
    ("devices", 0, {"utility": {"c1": 3}}, "utility/c1", "log has no c1"),
    ("devices", 0, {"utility": {"kind": "alpha_fair"}}, "utility/alpha", "needs alpha"),
    ("devices", 0, {"utility": {"kind": "alpha_fair", "alpha": 200}}, "utility/alpha", "too steep"),
    ("devices", 0, {"utility": {"weight": -1}}, "utility/weight", "convex"),
    ("devices", 0, {"utility": {"kind": "quadratic", "c2": -1}}, "utility/c2", "at least 0"),
]

ORDINARY = [
    ("devices", 0, {"s_max_kva": 0}),
    ("devices", 0, {"p_max_kw": 0}),
    ("devices", 0, {"p_min_kw": 0, "p_max_kw": 99, "q_min_kvar": -99}),
    ("devices", 0, {"p_min_kw": 8, "q_min_kvar": 6, "q_max_kvar": 6}),  # the corner of circle and cone
    ("devices", 0, {"p_max_kw": 4, "q_max_kvar": -3}),
    ("devices", 0, {"p_min_kw": 5, "p_max_kw": 0, "in_service": False}),
    ("devices", 0, {"kind": "load", "p_max_kw": None, "q_min_kvar": 5, "utility": LINEAR | {"weight": -1}}),
    ("devices", 0, STORAGE | {"utility": {"offset": 1.1}}),
    ("devices", 0, STORAGE | {"utility": {"kind": "alpha_fair", "alpha": 0}}),
    ("devices", 1, {"pf_min": 1}),
    ("devices", 1, {"pf_min": 0}),
    ("loads", 0, {"p_kw": -3}),
    ("lines", 0, {"r_ohm": 0, "x_ohm": 0}),
    ("lines", 0, {"x_ohm": -0.5}),
    ("buses", 1, {"v_min_pu": 1, "v_max_pu": 1}),
    ("transformers", 0, {"vkr_percent": 5, "i0_percent": 0}),
    ("transformers", 0, {"tap_min": -1, "tap_max": 1}),  # the position is outside
]


@pytest.mark.parametrize(("table", "row", "change", "field", "words"), FAULTS, ids=[case[4] for case in FAULTS])
def test_one_mistake_is_one_fault_with_its_place_and_cure(table, row, change, field, words):
    snapshot = edited(table, row, **change)
    error = refusal_of(snapshot)
    (fault,) = error.faults
    assert (error.status, fault.pointer, fault.id) == (422, f"/{table}/{row}/{field}", snapshot[table][row]["id"])
    assert words in fault.message
    assert len(fault.message.encode()) < 300


@pytest.mark.parametrize(("table", "row", "change"), ORDINARY, ids=str)
def test_ordinary_field_data_is_taken(table, row, change):
    devices = network_of(edited(table, row, **change)).devices
    assert (devices.p_range[:, 0] <= devices.p_range[:, 1]).all()


@pytest.mark.parametrize(
    ("change", "pointer", "words"),
    [
        ({"sources": []}, "/sources", "No source"),
        ({"sources": [{"id": "s", "bus": "mv", "in_service": False}]}, "/sources", "No source"),
        ({"sources": [{"id": "a", "bus": "mv"}, {"id": "b", "bus": "mv", "vm_pu": 1.01}]}, "/sources/1/vm_pu", "'a'"),
        ({"sources": None}, "/sources", "required"),
        ({"buses": []}, "/buses", "empty"),
        ({"buses": {"mv": 20}}, "/buses", "Give a list"),
        ({"loads": [3]}, "/loads/0", "Give an object"),
        ({"loads": [{"bus": "1", "p_kw": 1}]}, "/loads/0/id", "required"),
        ({"loads": [{"id": "a", "bus": "1", "p_mw": 1}]}, "/loads/0/p_mw", "'p_kw'"),
        ({"load": []}, "/load", "'loads'"),
        ({"timestamp": "21.06.2026"}, "/timestamp", "ISO 8601"),
        ({"timestamp": 20260621}, "/timestamp", "ISO 8601"),
        ({"timestamp": "0001-01-01T00:00+01:00"}, "/timestamp", "ISO 8601"),
    ],
)
def test_faults_of_the_whole(change, pointer, words):
    (fault,) = refusal_of(hamlet() | change).faults
    assert fault.pointer == pointer
    assert words in fault.message


@pytest.mark.parametrize("body", [b"[]", b"3", b"null", b'"{}"'])
def test_json_that_is_no_object(body):
    assert "one JSON object" in refusal_of(body).faults[0].message


@pytest.mark.parametrize(
    ("once", "twice"),
    [
        ('"i_max_a": 200', '"i_max_a": 200, "i_max_a": null'),
        ('"i_max_a": 200', '"i_max_a": 200, "\\u0069_max_a": 900'),
        ('"c1": 0.3', '"c1": 0.3, "c1": 0.3'),
        ('"id": "17"', '"id": 17, "id": 18'),
        ('"loads": [', '"loads": [], "loads": ['),
        ('"meta": {"asset": 7}', '"meta": null, "meta": {"asset": 7}'),
    ],
)
def test_a_repeated_key_never_wins_silently(once, twice):
    (fault,) = refusal_of(json.dumps(hamlet()).replace(once, twice).encode()).faults
    assert "more than once" in fault.message


def test_faults_of_fields_and_of_references_come_together():
    snapshot = edited("loads", 0, p_kw="x", bus="nowhere")
    snapshot["devices"][0] |= {"p_min_kw": 9, "colour": "blue"}
    snapshot["lines"][1]["to_bus"] = "mv"
    assert {fault.pointer for fault in refusal_of(snapshot).faults} == {
        "/loads/0/p_kw",
        "/loads/0/bus",
        "/devices/0/colour",
        "/devices/0/p_min_kw",
        "/lines/1/to_bus",
    }


def test_a_pointer_keeps_the_letter_case_that_was_posted():
    body = as_body(edited("loads", 1, bus="nowhere")).replace(b'"loads"', b'"Loads"').replace(b'"bus"', b'"BUS"')
    assert [fault.pointer for fault in refusal_of(body).faults] == ["/Loads/1/BUS"]


def test_many_long_faults_make_a_short_refusal():
    error = refusal_of(hamlet() | {"loads": [{"id": i, "bus": "1", "p_kw": 1, "k" * 9999: 1} for i in range(99)]})
    assert "more than 50 faults" in error.detail
    assert len(error.faults) == 50
    assert len(json.dumps(error.problem())) < 20_000


@pytest.mark.parametrize(("owner", "room"), [(lambda s: s, 63), (lambda s: s["loads"][0], 61)])
def test_meta_may_nest_to_the_limit_and_no_further(owner, room):
    snapshot, meta = hamlet(), 1
    for _ in range(room):
        meta = {"a": meta}
    owner(snapshot)["meta"] = meta
    assert_same(network_of(snapshot), network_of(hamlet()))
    owner(snapshot)["meta"] = {"a": meta}
    assert refusal_of(snapshot).status == 400


def test_nesting_that_would_overflow_a_stack():
    assert refusal_of(b'{"meta":' + b"[" * 100_000 + b"]" * 100_000 + b"}").status == 400


def test_the_bus_limit_is_exact():
    def body(count):
        buses = ",".join(f'{{"id":{i},"vn_kv":1}}' for i in range(count))
        return f'{{"buses":[{buses}],"sources":[{{"id":0,"bus":0}}]}}'.encode()

    assert len(read_snapshot(body(MAX_BUSES)).buses) == MAX_BUSES
    assert refusal_of(body(MAX_BUSES + 1)).status == 413
    assert refusal_of(b'{"Buses":[' + b"{}," * MAX_BUSES + b"{}]}").status == 413


@pytest.mark.parametrize(
    ("table", "element", "status"),
    [
        ("buses", b"{}", 413),
        ("buses", b'{"id":1,"vn_kv":1}', 413),
        ("loads", b"{}", 413),
        ("loads", b'{"id":"ab"}', 422),
    ],
)
def test_a_flood_of_elements_is_refused_in_about_the_memory_of_its_text(table, element, status):
    body = b'{"%s":[%s{}]}' % (table.encode(), (element + b",") * (20_000_000 // (len(element) + 1)))
    tracemalloc.start()
    with pytest.raises(InputError) as caught:
        read_snapshot(body)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert caught.value.status == status
    assert peak < 2 * len(body)
