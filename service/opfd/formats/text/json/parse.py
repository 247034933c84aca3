"""Parses JSON text. A syntax error says where the text goes wrong and how to correct it."""

import json
import re
from collections import Counter
from typing import Any, NoReturn

from opfd.formats.text.encodings import to_utf8
from opfd.formats.text.json.outline import CHEAP_TO_PARSE, check_depth, check_size
from opfd.formats.text.json.stream import StreamedObject
from opfd.schemas.problem import Fault, InputError
from opfd.wording import quoted

_OBJECT = re.compile(rb"\s*\{")
_STRING_OR_CONSTANT = re.compile(r'"(?:[^"\\]++|\\.)*+"|(NaN|-?Infinity)')
_CUT_VALUE = re.compile(r'[^\]},:"]{0,4}\s*')  # the start of a word, number or escape at the very end of the text
# Each row has a pattern of the text before the error, a pattern of the text after it, and the advice.
_ADVICE = (
    (r",\s*\Z", r"[\]}]", "Remove the comma before the closing bracket."),
    (r"\d,\Z", r"\d", "Write numbers with a decimal point and without separators."),
    (r"", r"//|/\*|#", "JSON has no comments; put notes in `meta`."),
    (r"", r"```", "Remove the Markdown fence around it."),
    (r"", r"['“”„‘’]", 'Use straight double quotes (").'),
    (r"", r"True|False|None|TRUE|FALSE|NULL", "Write true, false and null in lower case."),
    (r"", r"(?i)[-+]?(?:nan|inf)", "Give a finite number, or null."),
    (r"", r"[-+]?\.\d|\+\d", "Begin a number with a digit or a minus, as in 0.5."),
)


class RepeatedKeys(dict[str, Any]):
    """An object in which a key occurs more than once. `pairs` has every occurrence."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def parse_json(body: bytes, *, allow_nan: bool = False) -> Any:
    """Parse `body`, in any packing and encoding. `allow_nan` accepts NaN and Infinity. Raises InputError."""
    text = to_utf8(body)
    check_size(text)
    return _parse(text, _refuse_repeats, allow_nan)


def parse_keeping_faults(text: bytes) -> Any:
    """Parse JSON for a reader that reports errors element by element.

    NaN and Infinity are accepted, and an object with repeated keys becomes a `RepeatedKeys`. A large object becomes a
    `StreamedObject`, so a syntax error in it is raised only when the reader reaches it.
    """
    if len(text) <= CHEAP_TO_PARSE or not _OBJECT.match(text):
        return _parse(text, _keep_repeats, allow_nan=True)

    def fail() -> NoReturn:
        _parse(text, lambda _: None, allow_nan=True)  # This builds no objects, and raises the detailed error.
        raise InputError(400, "The input is not valid JSON.")

    check_depth(text)
    return StreamedObject(text.decode(), json.JSONDecoder(object_pairs_hook=_keep_repeats, parse_int=_integer), fail)


def _parse(data: bytes, make_object: Any, allow_nan: bool) -> Any:
    if not data or data.isspace():
        raise InputError(400, "The input is empty. With curl, send a file as --data-binary @FILE.")
    check_depth(data)
    text = data.decode()

    def refuse_constant(name: str) -> NoReturn:
        at = next(found.start() for found in _STRING_OR_CONSTANT.finditer(text) if found[1])
        raise json.JSONDecodeError(f"{name} is not a JSON number", text, at)

    try:
        constant = None if allow_nan else refuse_constant
        return json.loads(text, object_pairs_hook=make_object, parse_constant=constant, parse_int=_integer)
    except json.JSONDecodeError as error:
        raise _syntax_error(error) from None


def _integer(digits: str) -> int | float:
    """Convert a JSON integer. A very long one becomes a float, because Python refuses thousands of digits in an int."""
    return int(digits) if len(digits) <= 200 else float(digits)


def _keep_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    made = dict(pairs)
    return made if len(made) == len(pairs) else RepeatedKeys(pairs)


def _refuse_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    made = dict(pairs)
    if len(made) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(422, f"The key {quoted(key)} occurs more than once in one object. Keep one.")
    return made


def _syntax_error(error: json.JSONDecodeError) -> InputError:
    """Return the InputError for a syntax error, with its line, its column and advice."""
    if error.msg.startswith("Illegal trailing comma"):  # Python 3.13 points at the comma, earlier ones at the bracket
        error = json.JSONDecodeError(error.msg, error.doc, len(error.doc) - len(error.doc[error.pos + 1 :].lstrip()))
    cause = error.msg.removesuffix(" at").removesuffix(" starting")
    message = f"The input is not valid JSON at line {error.lineno}, column {error.colno}: {cause}. {_advice(error)}"
    return InputError(400, message.strip(), [Fault(line=error.lineno, message=message.strip())])


def _advice(error: json.JSONDecodeError) -> str:
    """Return advice on a syntax error, based on the text around it."""
    before, after = error.doc[max(error.pos - 200, 0) : error.pos], error.doc[error.pos : error.pos + 20]
    for ends, begins, advice in _ADVICE:
        if re.match(begins, after) and re.search(ends, before):
            return advice
    if not before.strip():
        return f"It begins with {quoted(after)}. Send the content of a snapshot, or of another format that opfd reads."
    if error.msg == "Extra data":
        return "Send one JSON object, with nothing after it."
    if error.msg.startswith("Unterminated") or _CUT_VALUE.fullmatch(error.doc, error.pos):
        return "It seems to be cut short; send the whole file."
    return f"It goes on with {quoted(after)}."
