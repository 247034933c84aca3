"""The MATLAB that case files are written in, and how they are saved."""

import gzip
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opfd.formats.matpower.matlab.evaluator import evaluate
from opfd.formats.matpower.matlab.syntax import parse
from opfd.schemas.problem import InputError
from tests.support.matpower_cases import (
    MATPOWER,
    THREE_BUSES,
    assert_same_grid,
    assert_sound,
    changed,
    codes,
    read,
    refusal,
)

SEEDED = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize(
    ("statements", "value"),
    [
        ("x = [1 -2]", [[1, -2]]),
        ("x = [1 - 2, 3-1 +4]", [[-1, 2, 4]]),
        ("x = [1 2 3 * 2 5 6/sqrt(4) (7) pi*0]", [[1, 2, 6, 5, 3, 7, 0]]),
        ("x = [1 2 ... more\n 3; 4 5 6 % ]\n]", [[1, 2, 3], [4, 5, 6]]),
        ("x = [1d3 .5 5. 1E+2 -Inf]", [[1000, 0.5, 5, 100, -np.inf]]),
        ("x = [-2^2, 2^-1, 2^3^2, 2^-1*4, 8/2/2, 1./[2 4]]", [[-4, 0.5, 64, 2, 2, 0.5, 0.25]]),
        ("a = [1 2]; x = [a' a']", [[1, 1], [2, 2]]),
        ("a = 3; x = [a (1)]", [[3, 1]]),
        ("x = [1:3, 10:-4:1, 1:0]", [[1, 2, 3, 10, 6, 2]]),
        ("x = [1 2; 3 4] * [1; 1]", [[3], [7]]),
        ("a = [1 2; 3 4]; x = [a(2) a(end, 1) a(1, end) a(:)']", [[3, 3, 2, 1, 3, 2, 4]]),
        ("x = [1 2; 3 4]; x(x > 2) = 0", [[1, 2], [0, 0]]),
        ("x = [1 2; 3 4]; x(x(:, 1) == 3, :) = []", [[1, 2]]),
        ("x = [1 2]; x(end + 1, :) = [3 4]; x(1, 3) = 5", [[1, 2, 5], [3, 4, 0]]),
        ("x = [1; 2]; y = x; y(1) = 9", [[1], [2]]),
        ("x = find(~isinf([Inf; 1; 2]) & [1; 1; 0])", [[2]]),
        (
            "[m, n] = size(ones(2, 3)); x = [m n size(zeros(4, 1), 1) round(2.5) max([1 5]) min(2, 3)]",
            [[2, 3, 4, 3, 5, 2]],
        ),
        ("if 0, x = 1; elseif [1 1], x = 2; else x = 3; end", [[2]]),
        ("x = 1; if [], x = unknown(); end", [[1]]),
        ("x = 0; for k = 1:4\n x = x + k;\n end", [[10]]),
        ("x = 1;\n%{\nx = 2;\n%{\n%}\nx = 3;\n%}\nreturn\nx = 4;", [[1]]),
        ("pf = 0.85; PF = 14; x = [pf PF]", [[0.85, 14]]),
        ("[a, b, c, d, e, f, g, h, i, j, k, x] = idx_brch;", [[14]]),
        ("define_constants; x = [PD ANGMIN PC1 NCOST REF]", [[3, 12, 11, 4, 3]]),
        ("x = [repmat([1 2], 2, 1), repmat([3; 4], [1 2]), repmat(5, 2)]", [[1, 2, 3, 3, 5, 5], [1, 2, 4, 4, 5, 5]]),
        ("x = repmat([1 2; 3 4], 2, 2); x = x(2:3, 2:3)", [[4, 3], [2, 1]]),
        ("x = [5 6 7 8]; x = x(repmat([true false], 1, 2))", [[5, 7]]),
        ("x = [reshape(1:4, 2, 2), reshape(5:8, [], 2), eye(2)]", [[1, 3, 5, 7, 1, 0], [2, 4, 6, 8, 0, 1]]),
        ("x = vertcat(linspace(0, 1, 3), horzcat(1, kron([1 2], 3)))", [[0, 0.5, 1], [1, 3, 6]]),
        ("a = [1 5; 4 2]; x = [sum(a, 2), max(a, [], 2), mean(a)', prod(a, 1)']", [[6, 5, 2.5, 4], [6, 4, 3.5, 10]]),
        ("x = [cumsum(1:3), sort([3 1]), unique([2 2 0]), sum([]), nnz([0 4])]", [[1, 3, 6, 1, 3, 0, 2, 0, 1]]),
        (
            "x = [mod(-1, 3), rem(-1, 3), mod(2, 0), fix(-1.7), hypot(3, 4), acosd(0), cosd(0)]",
            [[2, -1, 2, -1, 5, 90, 1]],
        ),
        ("x = [4 5 6]; x(ismember(x, [6 4])) = 0", [[0, 5, 0]]),
        ("s = struct('a', 2, 'b', 'c'); x = [s.a isfield(s, 'b') isfield(s, 'd')]", [[2, 1, 0]]),
        ("x = [1 2 3]; y = 1; clear x z; x(2) = y", [[0, 1]]),
        ("x1 = [1 2]; y = 3; clear('x*'); x1(1) = y; x = x1", [[3]]),
        ("x = [1 2]; y = 3; clearvars -except y\nx(1) = y", [[3]]),
        ("x = [1 2]; clear all, x(1) = 4", [[4]]),
        ("format = 2; more = 1; x = format - more", [[1]]),
    ],
)
def test_statements_mean_what_they_do_in_matlab(statements, value):
    np.testing.assert_array_equal(evaluate(parse(statements).statements)["x"].value, np.array(value), strict=False)


def test_units_converted_after_the_tables_count():
    network = read(
        changed(
            "[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD] = idx_bus;\n"
            "ohms = (mpc.bus(1, 10) * 1e3)^2 / (mpc.baseMVA * 1e6);\n"
            "mpc.branch(:, [3 4]) = mpc.branch(:, [3 4]) / ohms;\n"
            "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;"
        )
    )
    assert network.buses.load == pytest.approx([0, 40.5 + 10j, 60 - 15j])
    assert network.branches.impedance[0, 0] * 1e3 * 110**2 == pytest.approx(0.01 + 0.06j)


@pytest.mark.parametrize(
    "statements",
    [
        "clc; close all; format long g % wide\nwarning off MATLAB:singularMatrix, tic",
        "disp('loaded; 100%'); disp(['buses: ' num2str(size(mpc.bus, 1))]); disp done; toc;",
        "fprintf('%d buses\\n', size(mpc.bus, 1)); warning('off', 'all'); disp(mpc.bus_name{1})",
        "mpc.baseMVA\nsize(mpc.bus)",
        "mpc.gentype = repmat({'ST'}, 2, 1); mpc.genfuel = cell(2, 1); mpc.genfuel{1} = 'coal';",
        "mpc.bus_name = ['A'; 'B'; 'C']; mpc.gentype = {'ST', 'GT'}';",
    ],
)
def test_what_only_prints_or_names_changes_nothing(statements):
    network = read("clear; clc\n" + changed(statements).partition("\n")[2])
    assert_same_grid(network, read(THREE_BUSES))
    assert network.warnings == []


def test_every_unknown_statement_is_refused_by_line_but_not_what_follows_from_it():
    error = refusal(changed("k = my_buses(mpc);\nmpc.bus(k, 3) = 0;\nsystem('ls');\nmpc = scale_load(2, mpc);"))
    assert [fault.line for fault in error.faults] == [24, 26, 27]
    for fault, name in zip(error.faults, ("my_buses", "system", "scale_load"), strict=True):
        assert name in fault.message


@pytest.mark.parametrize(
    ("statement", "status", "words"),
    [
        ("load other.mat", 422, "load other.mat"),
        ("my_script", 422, "my_script"),
        ("clear -regexp ^m", 422, "clear -regexp"),
        ("x = reshape(1:5, 2, 2);", 422, "does not fit"),
        ("x = sum([1 2], 3);", 422, "dimension"),
        ("while 1, end", 422, "while"),
        ("x = sqrt(-1);", 422, "real number"),
        ("x = mpc.bus(9, 1);", 422, "subscript 9"),
        ("mpc.bus(:, 3) = [1 2];", 422, "does not fit"),
        ("x = [1 2] / [3 4];", 422, "cannot combine"),
        ("x = {evil(1)};", 422, "evil"),
        ("x = [1,5 2,5];", 422, "decimal commas"),
        ("mpc.A = [1 2];", 422, "user-defined constraints"),
        ("mpc.version = '3';", 422, "version"),
        ("mpc.baseMVA = 0;", 422, "baseMVA"),
        ("x = [1 2", 400, "never closed"),
        ("if 1", 400, "no `end`"),
        ("x = 3i;", 400, "syntax error"),
        ("%{", 400, "never closed"),
    ],
)
def test_a_refusal_names_the_cause_and_the_line(statement, status, words):
    (fault,) = refusal(changed(statement), status).faults
    assert words in fault.message
    assert fault.line == 24


def test_a_short_row_is_refused_by_its_line():
    (fault,) = refusal(THREE_BUSES.replace("40.5  10 ", "40.5 ")).faults
    assert (fault.line, fault.message) == (7, "This row has 12 cells, where others have 13.")


@pytest.mark.parametrize(
    ("statement", "status"),
    [
        ("x = zeros(1e9);", 413),
        ("x = zeros(1e18, 0);", 413),
        ("x = 1:1e12;", 413),
        ("x = repmat(ones(99), 1e3, 1e3);", 413),
        ("x = repmat([], 1e18, 1e18);", 413),
        ("x = sum(zeros(0, 3e7));", 413),
        ("x = kron(ones(300), ones(300));", 413),
        ("x = linspace(0, 1, 1e9);", 413),
        ("x = eye(1e5);", 413),
        ("x = 1:Inf;", 413),
        ("x = (1:1e5)' * (1:1e5);", 413),
        ("x = (1:1e5)' + (1:1e5);", 413),
        ("x = ones(1e5, 0) * ones(0, 1e5);", 413),
        ("x = 1; y = x(ones(1, 1e5), ones(1, 1e5));", 413),
        ("x(1e6, 1e6) = 1;", 413),
        ("x(1e30) = 1;", 422),
        ("x" * 10_000 + " = 1", 422),
        ("x = " + "(" * 10_000 + "1" + ")" * 10_000, 400),
        ("x = " + "[" * 10_000, 400),
        ("x = " + "-" * 10_000 + "1", 400),
        ("x = 1" + "+1" * 10_000, 400),
        ("x" + ".a" * 10_000 + " = 1", 400),
        ("if 1\n" * 10_000, 400),
    ],
    ids=lambda value: str(value)[:24],
)
def test_greedy_statements_are_refused_in_little_memory(statement, status):
    tracemalloc.start()
    refusal(changed(statement), status)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


@pytest.mark.parametrize(
    "loop",
    [
        "x = 1; for k = 1:99, x = [x x]; end",
        "for a = 1:999, for b = 1:999, end, end",
        "for a = 1:99, " + "unknown;" * 99 + "end",
    ],
    ids=["doubling", "nested", "refused"],
)
def test_loops_run_out_of_budget(loop, monkeypatch):
    monkeypatch.setattr("opfd.formats.matpower.matlab.matrices.MAX_CELLS", 100_000)
    refusal(changed(loop), 413)


def test_too_many_buses():
    assert "200,001 buses" in refusal(changed("mpc.bus = ones(200001, 13);"), 413).detail


def test_too_many_generators():
    assert "500,001 devices" in refusal(changed("mpc.gen = ones(500001, 10);"), 413).detail


def test_version_1_has_variables_and_its_later_columns_are_results():
    text = THREE_BUSES.replace("mpc =", "[baseMVA, bus, gen, branch, areas, gencost] =").replace("mpc.", "")
    text = text.replace("version = '2';", "").replace("-360  360", "5 1 -5 -1")
    assert_same_grid(read(text), read(THREE_BUSES))


@pytest.mark.parametrize("costs", ["mpc.gencost", "gencost"])
def test_what_a_function_of_version_1_does_not_return_is_lost_with_a_warning(costs):
    text = THREE_BUSES.replace("mpc =", "[baseMVA, nodes, gen, branch] =").replace("mpc.", "")
    network = read(text.replace("bus =", "nodes =").replace("gencost", costs))
    assert_same_grid(network, read(changed("mpc.gencost = [];")))
    assert codes(network) == ["ignored_field", "no_costs"]
    assert network.warnings[0].message.endswith(f": {costs}.")


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
@pytest.mark.parametrize("encoding", ["gbk", "gb18030", "shift_jis", "big5", "euc_kr", "cp1251"])
def test_comments_and_names_may_be_in_any_code_page(encoding, mark):
    pairs = (
        bytes([lead, trail]) for lead in (0x81, 0x8F, 0x90, 0x95, 0xA5, 0xB0) for trail in b"\\[]{}@~\x81\x85\xa0\xa1"
    )
    letters = "".join(pair.decode(encoding) for pair in pairs if "\ufffd" not in pair.decode(encoding, "replace"))
    assert not letters.isascii()
    text = THREE_BUSES.replace("Zürich", letters).replace("North", letters).replace("0.95;", f"0.95; % {letters}")
    text += "".join(f"mpc.baseMVA = mpc.baseMVA + 1; %{letter}\n" for letter in letters if not letter.isascii())
    assert_same_grid(read(mark + text.encode(encoding)), read(re.sub("%.*", "", text.replace(f"{letters}; 50%", ""))))


@pytest.mark.parametrize(
    "text",
    [
        THREE_BUSES,
        re.sub("% A ring.*", "", THREE_BUSES).replace("mpc.gencost", "% costs\nmpc.gencost"),
        re.sub("% A ring.*", "", THREE_BUSES).replace("0.95;", "0.95").replace("'2';", "'2'"),
    ],
    ids=["a comment at the top", "a comment that hides only the costs", "no semicolons"],
)
def test_a_case_that_curl_put_on_one_line_gets_the_hint(text):
    assert read(text).devices.p_cost[0, 0] == 100
    with pytest.raises(InputError, match="--data-binary"):
        read(text.replace("\n", ""))


def test_a_case_that_is_whole_on_one_line_is_read():
    assert_same_grid(read(re.sub("% A ring.*|\n", "", THREE_BUSES)), read(THREE_BUSES))


def test_fields_that_are_not_read_are_warned_of():
    network = read(changed("mpc.dcline = [10 20 1];\nmpc.gen_cost = 1;\nmpc.areas = [1 10];"))
    assert codes(network) == ["ignored_field"] * 2
    assert "dcline" in network.warnings[0].message
    assert "Did you mean `gencost`" in network.warnings[1].message


def test_every_case_that_matpower_ships_is_read():
    paths = [path for path in (MATPOWER / "data").glob("case*.m") if path.stat().st_size < 1.5e6]
    assert len(paths) > 60
    for path in paths:
        assert_sound(read(path.read_bytes()))


SPELLINGS = ("{}", "{}e0", "{}E+00", "{}d0", "({})", "{}*1")


@SEEDED
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
    letters=st.sampled_from([str, str.upper, str.lower, str.swapcase]),
    blank=st.sampled_from([" ", "\t", ", ", "\xa0"]),
    spellings=st.lists(st.sampled_from(SPELLINGS), min_size=1, max_size=5),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_the_way_a_case_is_saved_changes_nothing(encoding, newline, letters, blank, spellings, pack):
    clean = changed("define_constants;\nmpc.bus(:, PD) = mpc.bus(:, PD) * sin(acos(0.8));")
    text = re.sub(r"(?<=\d) {2,}(?=[-\d])", blank, clean)
    text = re.sub(r"\d+\.\d+", lambda number: spellings[number.start() % len(spellings)].format(number[0]), text)
    assert_same_grid(read(pack(letters(text).replace("\n", newline).encode(encoding))), read(clean))


PIECES = [
    *"[](){};,'\"%:=-+*/^.~\n\0é",
    "",
    "...",
    "NaN",
    "Inf",
    "-Inf",
    "1e308",
    "1e-320",
    "0",
    "-1",
    "end",
    "[]",
    "mpc",
]
BUSY = changed(
    "k = find(mpc.gen(:, 9) > 100);\nif any(k), mpc.gen(k, 11:16) = [0 150 -80 80 -20 20]; end\n"
    "mpc.gencost(2, 1:10) = [1 0 0 3 0 0 40 700 80 1600];\nfor i = 1:2, mpc.bus(i, 4) = max(i, 1)^2; end"
)


@settings(SEEDED, max_examples=300)
@given(st.lists(st.tuples(st.integers(0, 999), st.sampled_from(PIECES)), min_size=1, max_size=3))
def test_a_damaged_case_is_read_soundly_or_refused(edits):
    words = re.findall(r"[\w.]+|\s+|.", BUSY)
    for at, piece in edits:
        words[at * 7919 % len(words)] = piece
    try:
        network = read("".join(words), format="matpower")
    except InputError:
        return
    assert_sound(network)
