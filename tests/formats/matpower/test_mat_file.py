"""Cases in MATLAB's binary files."""

import gzip
import io
import struct
import tracemalloc
import zlib

import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat, savemat

from opfd.formats.matpower.mat_file import read_variables
from opfd.formats.matpower.matlab.evaluator import evaluate
from opfd.formats.matpower.matlab.syntax import parse
from opfd.schemas.problem import InputError
from tests.support.matpower_cases import MATPOWER, THREE_BUSES, assert_same_grid, assert_sound, codes, read, refusal

FIELDS = evaluate(parse(THREE_BUSES).statements)["mpc"].value.fields
TABLES = {name: FIELDS[name.lower()].value for name in ("baseMVA", "bus", "gen", "branch", "gencost")}
MPC = TABLES | {"version": "2", "bus_name": np.array(["Nord", "Süd", "東"], object)}


def saved(compress=False, **variables):
    file = io.BytesIO()
    savemat(file, variables, do_compression=compress)
    return file.getvalue()


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(
    "variables",
    [
        {"baseMVA": 100.0, "mpc": MPC},
        {"my_grid": MPC, "notes": {"by": "me"}},
        {"before": MPC | {"baseMVA": 1.0}, "mpc": MPC},
        {"mpc": MPC | {"baseMVA": np.uint8(100), "branch": MPC["branch"] + 0j, "A": sparse.csc_array((0, 0))}},
        TABLES,
    ],
    ids=["savecase", "another name", "mpc among others", "other types", "version 1"],
)
def test_a_mat_file_is_the_case_that_its_text_is(variables, compress):
    body = saved(compress, **variables)
    for network in (read(body), read(gzip.compress(body), format="matpower")):
        assert_same_grid(network, read(THREE_BUSES))
        assert network.warnings == []


def test_the_files_that_matlab_wrote_for_matpower_are_read_as_by_scipy():
    paths = list((MATPOWER / "lib" / "t").glob("*.mat"))
    assert paths
    for path in paths:
        want = {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
        got = read_variables(path.read_bytes())
        assert got.keys() == want.keys()
        for name in [name for name in want if want[name].dtype.kind in "fiu"]:
            np.testing.assert_array_equal(got[name].value, want[name])


def test_the_other_byte_order():
    parts = struct.pack(">8I", 6, 8, 6, 0, 5, 8, 1, 2) + struct.pack(">HH4sHH2h", 1, 1, b"x", 4, 3, -2, 300)
    data = bytes(124) + b"\x01\0MI" + struct.pack(">II", 14, len(parts)) + parts
    assert read_variables(data)["x"].value.tolist() == [[-2, 300]]


def test_fields_that_are_not_read_are_warned_of():
    network = read(saved(mpc=MPC | {"dcline": np.ones((1, 17)), "order": {"ext": {"bus": 1.0}}}))
    assert codes(network) == ["ignored_field"] * 2
    assert network.warnings[0].message.startswith("`dcline` is left out")


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM", 400, "'-v7'"),
        (saved(mpc=MPC)[:-9], 400, "cut short"),
        (saved(True, mpc=MPC)[:-9], 400, "cut short"),
        (saved(mpc=MPC).replace(b"\0", b""), 400, "--data-binary"),
        (saved(x=1.0), 422, "not a MATPOWER case"),
        (saved(summer=MPC, winter=MPC), 422, "'summer', 'winter'"),
        (saved(mpc=MPC | {"A": sparse.eye_array(2, format="csc")}), 422, "user-defined constraints"),
        (saved(mpc=MPC | {"branch": MPC["branch"] + 1j}), 422, "real and not sparse"),
        (saved(mpc=MPC | {"gen": MPC["gen"] * np.nan}), 422, "GEN_BUS of gen 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause(body, status, words):
    assert words in str(refusal(body, status))


def test_no_wrong_byte_does_harm():
    whole = saved(mpc=MPC)
    outcomes = set()
    for at in range(124, len(whole), 2):
        try:
            assert_sound(read(whole[:at] + bytes([(0x7F, 0xFF, 0, 9, 14)[at % 5]]) + whole[at + 1 :]))
            outcomes.add(200)
        except InputError as error:
            outcomes.add(error.status)
    assert outcomes == {200, 400, 422}


def test_unpacking_stops_at_the_limit():
    packer = zlib.compressobj(1)
    packed = b"".join(packer.compress(bytes(1 << 20)) for _ in range(200)) + packer.flush()
    body = saved() + struct.pack("<II", 15, len(packed)) + packed
    tracemalloc.start()
    error = refusal(body, 413)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "when unpacked" in error.detail
    assert peak < 150e6


def test_the_number_of_parts_is_bounded():
    assert "parts" in refusal(saved() + struct.pack("<II", 14, 0) * 100_001, 413).detail
