import json
import warnings
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opfd.formats.snapshot.columns import SNAPSHOT
from opfd.formats.snapshot.exact_spelling import read_quickly
from opfd.formats.snapshot.export import to_document
from opfd.formats.snapshot.reader import read_snapshot
from opfd.schemas.problem import InputError
from tests.support.phases import by_matrices, lane, suburb
from tests.support.snapshots import as_body, network_of, refusal_of

SQUARE = [[1, 0], [0, 1]]
TWO_WIRES = {"phases": "cn", "r0_ohm": None, "x0_ohm": None, "r_matrix_ohm": SQUARE, "x_matrix_ohm": SQUARE}


def faults_of(snapshot, table, row, fields):
    snapshot[table][row] |= fields
    return [(fault.pointer, fault.message) for fault in refusal_of(snapshot).faults]


@pytest.mark.parametrize(
    ("table", "fields", "pointer", "words"),
    [
        ("lines", {"r0_ohm": None, "x0_ohm": None}, "r0_ohm", "because /devices/0 has phases"),
        ("lines", {"x0_ohm": None}, "x0_ohm", "no x0_ohm"),
        ("lines", {"r0_ohm": 0, "x0_ohm": 0}, "r0_ohm", "almost zero"),
        ("lines", {"r_ohm": None}, "r_ohm", "required"),
        ("lines", TWO_WIRES | {"r0_ohm": 1}, "r0_ohm", "one of the two"),
        ("lines", TWO_WIRES | {"x_matrix_ohm": None}, "x_matrix_ohm", "required"),
        ("lines", TWO_WIRES | {"phases": "abcn"}, "r_matrix_ohm", "is 2 by 2. Give 4 by 4"),
        ("lines", TWO_WIRES | {"x_matrix_ohm": [[1], [0, 1]]}, "x_matrix_ohm", "2 by 1 or 2"),
        ("lines", TWO_WIRES | {"b_matrix_us": [[1, 2], [3, 1]]}, "b_matrix_us", "not symmetric"),
        ("lines", TWO_WIRES | {"r_matrix_ohm": [[1, 1]] * 2, "x_matrix_ohm": [[2, 2]] * 2}, "r_matrix_ohm", "inverse"),
        ("lines", TWO_WIRES | {"r_matrix_ohm": [[-1, 0], [0, 1]]}, "r_matrix_ohm", "negative"),
        ("lines", TWO_WIRES | {"r_matrix_ohm": [1, 1]}, "r_matrix_ohm", "list of numbers"),
        ("lines", TWO_WIRES | {"r_matrix_ohm": [[1, "x"], [0, 1]]}, "r_matrix_ohm", "plain number in Ω"),
        ("lines", {"from_open": [4]}, "from_open", "from 1 to 3"),
        ("lines", {"to_nodes": [1, 2, 3]}, "to_nodes", "differ in length"),
        ("lines", {"from_nodes": [1, 2, 3.5]}, "from_nodes", "whole number"),
        ("transformers", {"vector_group": None}, "vector_group", "required"),
        ("transformers", {"vector_group": "Dyn"}, "vector_group", "clock number"),
        ("transformers", {"vector_group": "Dyn0"}, "vector_group", "odd"),
        ("transformers", {"vector_group": "Yyn0"}, "vector_group", "zero-sequence impedance"),
        ("transformers", {"vector_group": "YNyn6"}, "vector_group", "0, 4 and 8"),
        ("transformers", {"shift_deg": 30}, "shift_deg", "lags by 330°"),
        ("transformers", {"x_percent": [4]}, "x_percent", "used only with windings"),
        ("loads", {"phases": "an"}, "phases", "Give one of: a, b, c, ab"),
        ("loads", {"connection": "delta"}, "phases", "two or three phases"),
        ("loads", {"ports": [[1, 0]]}, "phases", "one of the two"),
        ("loads", {"ports": [[1, 0]], "phases": None}, "rated_kv", "required"),
        ("loads", {"ports": [[1, 0, 2]]}, "ports", "Give 2 integers"),
        ("loads", {"voltage_terms": [{"from_pu": 1.1, "to_pu": 1}]}, "voltage_terms/0/from_pu", "in order"),
        ("loads", {"voltage_terms": [{"p_exponnet": 1}]}, "voltage_terms/0/p_exponnet", "'p_exponent'"),
        ("devices", {"v_min_pu": 1.07}, "v_min_pu", "above v_max_pu of 1.06"),
        ("sources", {"angles_deg": [0, 180]}, "angles_deg", "3 ports"),
        ("sources", {"ports": [[0, 1]]}, "ports", "not the earth"),
        ("sources", {"ports": [[1, 0]], "star_bus": "busbra"}, "star_bus", "'busbar'"),
    ],
)
def test_a_fault_is_named_once_where_it_is(table, fields, pointer, words):
    ((where, message),) = faults_of(lane(), table, -1, fields)
    assert where == f"/{table}/{len(lane()[table]) - 1}/{pointer}"
    assert words in message


def winding(**fields):
    return {"windings": [suburb()["transformers"][1]["windings"][0], {"bus": "shop", "rated_kv": 0.24} | fields]}


@pytest.mark.parametrize(
    ("fields", "pointer", "words"),
    [
        (winding(coils=[[1, 2]]), "windings/1/coils", "one coil per limb"),
        (winding(coils=[[1, 2], [2, 3]], bus="shoop"), "windings/1/bus", "'shop'"),
        (winding(), "windings/1/coils", "required"),
        ({"x_percent": [1, 2]}, "x_percent", "Give 1"),
        (
            {"x_percent": [0], "windings": [{"bus": "pole", "coils": [[1, 0]], "rated_kv": 7}] * 2},
            "x_percent",
            "no imp",
        ),
        ({"vector_group": "Dyn1"}, "vector_group", "one of the two"),
        ({"lv_bus": "shop"}, "lv_bus", "one of the two"),
    ],
)
def test_likewise_in_windings(fields, pointer, words):
    ((where, message),) = faults_of(suburb(), "transformers", 1, fields)
    assert (where, words in message) == (f"/transformers/1/{pointer}", True)


def test_a_phase_that_no_line_brings():
    faults = faults_of(lane(), "lines", 2, TWO_WIRES | {"phases": "an"})
    assert [pointer for pointer, _ in faults] == ["/loads/2/phases", "/devices/2/phases"]
    assert "No line brings phase c to bus 'three', which has 'a'" in faults[0][1]


def test_a_phase_to_neutral_needs_a_star_point():
    faults = faults_of(lane(), "transformers", 0, {"vector_group": "Yd11"})
    assert len(faults) == 6
    assert all("no return path" in message for _, message in faults)


def test_a_neutral_that_reaches_nothing():
    snapshot = lane(by_matrices)
    snapshot["lines"][0] = by_matrices("three wires", "busbar", "one", "abc")
    assert [fault.pointer for fault in refusal_of(snapshot).faults] == ["/lines/1/phases", "/lines/2/phases"]
    snapshot["buses"][2]["earthing_ohm"] = 0
    assert network_of(snapshot).lines[-1].id == "earthing of one"


def test_the_options_band_is_checked_against_the_bus():
    snapshot = lane()
    del snapshot["buses"][1]["v_min_pu"]
    assert refusal_of(snapshot, v_min_pu=1.07).faults[0].pointer == "/buses/1/v_min_pu"


def test_any_spelling_gives_the_same_document():
    def respelt(value, key=""):
        if isinstance(value, dict):
            return {name.upper(): respelt(inner, name) for name, inner in value.items()}
        if isinstance(value, list):
            return [respelt(inner) for inner in value]
        return str(value).upper() if key in ("phases", "connection") or not isinstance(value, str) else value

    assert read_quickly(as_body(suburb()), SNAPSHOT) is not None
    assert to_document(read_snapshot(as_body(respelt(suburb())))) == suburb()


def test_a_key_that_is_repeated_inside_a_list_is_found():
    body = json.dumps(suburb()).replace('"ratio": 1.025', '"ratio": 1, "ratio": 1.025').encode()
    assert refusal_of(body).faults[0].pointer == "/transformers/1/windings/1/ratio"


def outcome(body):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return repr(network_of(body))
        except InputError as error:
            return error.problem()


ATOMS = st.sampled_from([None, True, 0, 1, 2, 4, -1, 0.5, 1e-200, 1e12, "", "a", "abcn", "pole", "Dyn1", "delta"])
VALUES = st.recursive(
    ATOMS, lambda inner: st.lists(inner, max_size=3) | st.fixed_dictionaries({"bus": inner}), max_leaves=4
)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.sampled_from([suburb, lane]), st.data())
def test_any_values_give_the_same_feeder_or_refusal_both_ways(make, data):
    snapshot = make()
    for _ in range(data.draw(st.integers(1, 2))):
        table = data.draw(st.sampled_from(sorted(snapshot)))
        owner, fields = data.draw(st.sampled_from(snapshot[table])), SNAPSHOT.fields[table].inner.fields
        for name in ("windings", "voltage_terms"):
            if owner.get(name) in [one.get(name, ()) for one in make()[table]] and data.draw(st.booleans()):
                owner, fields = owner[name][0], fields[name].item.inner.fields
        owner[data.draw(st.sampled_from(sorted(fields)))] = data.draw(VALUES)
    usual = outcome(as_body(snapshot))
    with mock.patch("opfd.formats.snapshot.reader.read_quickly", return_value=None):
        assert outcome(as_body(snapshot)) == usual
