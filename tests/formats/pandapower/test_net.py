"""The layouts of pandapower's JSON, and how the files are saved."""

import copy
import gzip
import json
import sys

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opfd.schemas.problem import InputError
from tests.support.matpower_cases import assert_same_grid, assert_sound, read, refusal
from tests.support.pandapower_nets import feeder, file_of, put, saved, tables_of

SEEDED = settings(max_examples=30, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def tables():
    net = feeder()
    put(net.trafo, 0, tap_pos=2, max_loading_percent=90.0)
    pp.create_transformer3w(net, 7, 1, pp.create_bus(net, 10), "63/25/38 MVA 110/20/10 kV")
    pp.create_gen(net, 3, 1, controllable=True, min_p_mw=0, max_p_mw=3, min_q_mvar=-1, max_q_mvar=1)
    pp.create_pwl_cost(net, 0, "gen", [[0, 1, 10], [1, 3, 20]])
    pp.create_poly_cost(net, 0, "ext_grid", 15)
    pp.create_switches(net, [4, 2], [2, 4], ["l", "b"], closed=[False, True], z_ohm=0.5)
    pp.create_impedance(net, 1, 3, 0.02, 0.05, 10)
    pp.create_xward(net, 3, 0.3, 0.1, 0.5, -0.4, 1, 8, 1.01)
    pp.create_shunt(net, 3, -0.5)
    pp.create_dcline(net, 2, 4, 1, 2, 0.01, 1, 1, max_p_mw=2)
    pp.create_motor(net, 3, 0.9, 0.8)
    return tables_of(net)


def text_of(tables, **entries):
    return json.dumps(file_of(tables, **entries), ensure_ascii=False)


def with_column(table, old, new=None, value=None):
    """Without the column `old`, and with `new` instead if that is given."""
    at = table["columns"].index(old)
    rows = [row[:at] + row[at + 1 :] + ([value] if new else []) for row in table["data"]]
    names = table["columns"][:at] + table["columns"][at + 1 :] + ([new] if new else [])
    return table | {"columns": names, "data": rows}


def test_a_real_file_is_read_with_its_name_and_coordinates():
    network = read(saved(feeder()))
    assert (network.network_id, network.buses.ids) == ("feeder", ["7", "1", "2", "3", "4"])
    assert (network.buses.x[0], network.buses.y[0]) == (1.5, 2.5)


@pytest.mark.parametrize("wrapping", ["object", "text", "none"])
def test_the_layouts_of_2x(tables, wrapping):
    old = tables | {
        "bus": with_column(tables["bus"], "geo"),
        "bus_geodata": {"columns": ["x", "y", "coords"], "index": [7], "data": [[1.5, 2.5, None]]},
        "trafo": with_column(tables["trafo"], "tap_changer_type", "tap_phase_shifter", False),
        "trafo3w": with_column(tables["trafo3w"], "tap_changer_type"),
        "impedance": with_column(tables["impedance"], "gf_pu"),
    }
    document = file_of(old, version="2.4.0")
    forms = {"object": document, "text": document | {"_object": json.dumps(document["_object"])}}
    assert_same_grid(read(json.dumps(forms.get(wrapping, document["_object"]))), read(text_of(tables)))


def test_a_phase_shifter_of_2x_only_turns_the_angle(tables):
    trafo = with_column(tables["trafo"], "tap_changer_type", "tap_phase_shifter", True)
    branches = read(text_of(tables | {"trafo": trafo})).branches
    assert branches.ratio[branches.is_transformer][0] == pytest.approx(
        np.exp(1j * (np.radians(150) + 2 * np.arcsin(0.015)))
    )


@pytest.mark.parametrize(("version", "sign"), [("2.14.10", 1), ("3.1.2", -1)])
def test_a_negative_no_load_current_is_capacitive_only_in_2x(tables, version, sign):
    trafo = with_column(tables["trafo"], "i0_percent", "i0_percent", -1.0)
    branches = read(text_of(tables | {"trafo": trafo}, version=version)).branches
    assert branches.shunt[branches.is_transformer][0].sum().imag == pytest.approx(sign * 250, rel=0.01)


def test_no_module_that_a_file_names_is_imported(tables):
    read(text_of(tables, extra={"_module": "this", "_class": "s", "_object": "{}"}))
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("entries", "status", "words"),
    [
        ({"version": "1.6.1"}, 422, "pandapower 1.6.1"),
        ({"version": 1.6}, 422, "pandapower.from_json"),
        ({"bus": {"name": {"0": None}, "vn_kv": {"0": 20}}}, 422, "pandapower 1.x"),
        ({"f_hz": "fifty"}, 422, "f_hz"),
        ({"line": {"_object": "/some/file.json"}}, 400, "table line"),
        ({"line": {"_object": "[" * 100_000}}, 400, "nested"),
        ({"line": {"_object": json.dumps(json.dumps({}))}}, 422, "table line"),
        ({"load": {"columns": ["bus"], "index": [1, 1], "data": [[1], [1]]}}, 422, "index 1 twice"),
        ({"load": {"columns": ["bus"], "index": [1], "data": [[1, 2]]}}, 422, "a cell for each column"),
        ({"load": {"columns": ["bus", "p_mw"], "index": [1], "data": [[1, "1,5"]]}}, 422, "'1,5'"),
        ({"bus": {"columns": [], "index": list(range(200_001)), "data": [[]] * 200_001}}, 413, "200,001 buses"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_refusal_names_the_cause(tables, entries, status, words):
    assert words in str(refusal(text_of(tables, **entries), status))


def test_too_many_devices(tables, monkeypatch):
    monkeypatch.setattr("opfd.formats.text.findings.MAX_DEVICES", 4)
    assert "5 devices and sources" in refusal(text_of(tables), 413).detail


@SEEDED
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    letters=st.sampled_from([str, str.upper, str.title]),
    spelling=st.sampled_from([float, repr, "{:.17E}".format, " {!r} ".format]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_the_way_a_file_is_saved_changes_nothing(tables, encoding, newline, letters, spelling, pack):
    def respell(cell):
        return spelling(cell) if type(cell) in (int, float) else letters(cell) if isinstance(cell, str) else cell

    respelt = {
        letters(name): {
            letters("columns"): [letters(column) for column in table["columns"]],
            "index": table["index"],
            "data": [[respell(cell) for cell in row] for row in table["data"]],
        }
        for name, table in tables.items()
    }
    text = json.dumps(file_of(respelt, name="Süd"), ensure_ascii=False, indent=1).replace("\n", newline)
    network = read(pack(text.encode(encoding)))
    assert network.network_id == "Süd"
    assert_same_grid(network, read(text_of(tables)))


JUNK = [
    None,
    True,
    False,
    0,
    -1,
    3,
    1e308,
    -1e308,
    1e-320,
    1e14,
    10**400,
    np.inf,
    "",
    "x",
    "\ud800",
    "t3",
    [],
    [[1]],
    {},
]


@settings(SEEDED, max_examples=150)
@given(st.randoms(use_true_random=False), st.sampled_from(["file", "sgens"]))
def test_a_damaged_file_is_read_soundly_or_refused(tables, random, control):
    damaged = copy.deepcopy(tables)
    for _ in range(random.randint(1, 3)):
        table = random.choice(list(damaged.values()))
        cells = random.choice([table["columns"], table["index"], *table["data"] * 6])
        cells[random.randrange(len(cells))] = random.choice(JUNK)
    try:
        network = read(json.dumps(file_of(damaged)), control=control)
    except InputError as error:
        json.dumps(error.problem(), ensure_ascii=False).encode()
        return
    assert_sound(network)
