import json
import math

import pytest

from opfd.formats.text.json import outline
from opfd.formats.text.json.parse import parse_json
from opfd.schemas.problem import InputError


def refusal(body):
    with pytest.raises(InputError) as caught:
        parse_json(body)
    return caught.value


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ('{\n "a": 1\n "b": 2}', 3, "line 3, column 2"),
        ('{"a": [1,\n2,\n]}', 3, "Remove the comma"),
        ('{"a": 1,5}', 1, "decimal point"),
        ('{\n// note\n"a": 1}', 2, "no comments"),
        ("// note\n{}", 1, "no comments"),
        ("```json\n{}\n```", 1, "Markdown"),
        ("{'a': 1}", 1, "double quotes"),
        ('{"a": True}', 1, "lower case"),
        ('{"a": [1, 2', 1, "cut short"),
        ('{"a": "b', 1, "cut short"),
        ('{"a": fals', 1, "cut short"),
        ('{"a": 1e-', 1, "cut short"),
        ('{"a": [,]}', 1, "goes on with ',]}'"),
        ('{"a": [{"b": }]}', 1, "goes on with '}]}'"),
        ("{}\n{}", 2, "one JSON object"),
        ("@village.json", 1, "content of a snapshot"),
        ('{"NaN": "\\"NaN",\n"b": NaN}', 2, "finite number"),
    ],
)
def test_a_syntax_error_names_its_place_and_cure(text, line, words):
    error = refusal(text.encode())
    assert (error.status, error.faults[0].line) == (400, line)
    assert words in error.detail


@pytest.mark.parametrize("body", [b"", b" \r\n", b"\xef\xbb\xbf"])
def test_empty_input(body):
    assert "empty" in refusal(body).detail


def test_nan_passes_on_request():
    nan, infinity = parse_json(b"[NaN, -Infinity]", allow_nan=True)
    assert math.isnan(nan)
    assert infinity == -math.inf


def test_a_repeated_key_is_refused():
    assert "'b'" in refusal(b'{"a": 1, "b": 2, "b": 3}').detail


def test_an_integer_of_any_length_parses():
    assert parse_json(b"[" + b"9" * 5000 + b"]") == [math.inf]


@pytest.mark.parametrize("chunk", [1, 2, 3, 7, 1 << 20])
def test_depth_is_counted_outside_strings_only(chunk, monkeypatch):
    monkeypatch.setattr(outline, "_CHUNK", chunk)
    data = ["\\", '"[[[', "[" * 70, '\\"]]', "\\\\"]
    for _ in range(63):
        data = ['"]', data]
    assert parse_json(json.dumps(data).encode()) == data
    error = refusal(json.dumps([data]).encode())
    assert (error.status, "deeper than 64" in error.detail) == (400, True)


def test_millions_of_tiny_objects_are_refused_unparsed():
    assert refusal(b"[" + b"{}," * outline.MAX_CONTAINERS + b"{}]").status == 413


def test_brackets_in_strings_do_not_count_as_objects():
    text = "{" * (outline.MAX_CONTAINERS + 1)
    assert parse_json(json.dumps([text]).encode()) == [text]
