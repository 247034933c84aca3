"""Reads the tables from the JSON that `pandapower.to_json` writes.

Each table is JSON inside a string of the outer JSON, and is parsed only when it is asked for.
"""

import difflib
import re
from typing import Any

import numpy as np

from opfd.arrays import Floats
from opfd.formats.pandapower.frame import Frame, to_float
from opfd.formats.text.findings import LARGEST, Findings
from opfd.formats.text.json.outline import MAX_DEPTH
from opfd.formats.text.json.parse import parse_json
from opfd.schemas.problem import Fault, InputError
from opfd.wording import clipped, name_some

MAX_ROWS = 1_000_000

_CONVERTERS = ("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc")
_DESCRIPTIVE = re.compile(r"res_|_|.*geodata$|.*characteristic|q_capability|(measurement|group|substation|loadcases)$")
_NO_ROWS = re.compile(r'"data"\s*:\s*\[\s*\]', re.IGNORECASE)
_LIMITS = ("max_loading_percent", "min_vm_pu", "max_vm_pu", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_CONVERT = "Convert it in a later pandapower: `pandapower.to_json(pandapower.from_json('old.json'), 'new.json')`."
_POINT = re.compile(r"coordinates\W{1,8}\[([^,\]]{1,40}),([^,\]]{1,40})", re.IGNORECASE)


class Net:
    """A pandapower file. `net["line"]` is one of its tables, which has no rows if the file lacks it."""

    def __init__(self, document: Any) -> None:
        self.findings = Findings("The pandapower file")
        content = _unwrap(document)
        self._entries = _lower_keys(_parse_inner(content, "") if isinstance(content, str) else content)
        self._frames: dict[str, Frame] = {}
        if "bus" not in self._entries:
            raise InputError(422, "The file has no table `bus`, so it is not a net that `pandapower.to_json` saved.")
        version = _unwrap(self._entries.get("version"))
        self.version = clipped(str(version)) if isinstance(version, str | float) else ""
        if self.version.startswith(("0.", "1.")) or "vn_kv" in _lower_keys(self._entries["bus"]):
            release = self.version if self.version.startswith(("0.", "1.")) else "1.x"
            raise InputError(422, f"The file is from pandapower {release}, with other units and signs. {_CONVERT}")

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def __getitem__(self, name: str) -> Frame:
        if name not in self._frames:
            self._frames[name] = self._frame(name)
        return self._frames[name]

    def text(self, name: str) -> str | None:
        value = self._entries.get(name)
        return value[:128].encode(errors="replace").decode() if isinstance(value, str) and value else None

    def number(self, name: str, default: float) -> float | None:
        return to_float(_unwrap(self._entries.get(name, default)))

    def frequency(self) -> float:
        hertz = self.number("f_hz", 50.0)
        if hertz is None or not 0 < hertz < 1e6:
            self.findings.add(Fault(pointer="/f_hz", message="f_hz must be a frequency, such as 50."))
            return 50.0
        return hertz

    def user_options(self) -> dict[str, Any]:
        return {name: _unwrap(value) for name, value in _lower_keys(self._entries.get("user_pf_options")).items()}

    def coordinates(self) -> Floats:
        """Return (x, y) of each bus. They are used only for drawing, so one that cannot be read is NaN."""
        bus = self["bus"]
        points: list[Any] = [_POINT.search(str(cell)) if cell else None for cell in bus.cells("geo")]
        points = [point.groups() if point else (None, None) for point in points]
        if _lower_keys(self._entries.get("bus_geodata")).get("orient") == "split":
            places = self["bus_geodata"]
            for number, x, y in zip(places.index, places.cells("x"), places.cells("y"), strict=True):
                if number in bus.row_of:
                    points[bus.row_of[number]] = (x, y)
        values = np.array([(to_float(x), to_float(y)) for x, y in points], float)
        return np.where(np.abs(values) < LARGEST, values, np.nan)

    def judge_the_rest(self) -> None:
        """Refuse the converters that opfd does not model, and warn of the tables not read."""
        for name in _CONVERTERS:
            frame = self[name]
            frame.refuse(frame.in_service, "in_service", f"opfd has no model of a {name}. Take it out of service.")
        unread = [name for name in self._entries if name not in self._frames and not _DESCRIPTIVE.match(name)]
        if filled := [name for name in unread if _has_rows(self._entries[name])]:
            self.findings.warn(
                "ignored_table", f"These tables play no part in the solve: {name_some(filled, bare=True)}."
            )

    def _frame(self, name: str) -> Frame:
        content = _unwrap(self._entries.get(name))
        if content is None:
            return Frame(name, [], {}, self.findings)
        table = _lower_keys(_parse_inner(content, name) if isinstance(content, str) else content)
        names, index, rows = (table.get(key) for key in ("columns", "index", "data"))
        if not (isinstance(names, list) and isinstance(index, list) and isinstance(rows, list)):
            raise self._malformed(name, "must have the lists `columns`, `index` and `data`")
        if len(rows) > MAX_ROWS:
            raise InputError(413, f"The table {name} has more than {MAX_ROWS:,} rows.")
        if len(rows) != len(index) or not all(isinstance(row, list) and len(row) == len(names) for row in rows):
            raise self._malformed(name, "must have a row of `data` for each index, with a cell for each column")
        columns = dict(zip(_column_names(names), zip(*rows, strict=True), strict=False))
        frame = Frame(name, self._index(name, index), dict(columns), self.findings)
        self._warn_of_misspelt_limits(frame)
        return frame

    def _index(self, name: str, index: list[Any]) -> list[int]:
        numbers: dict[int, None] = {}
        for entry in index:
            number = to_float(entry)
            if number is None or not (abs(number) < LARGEST and number.is_integer()):
                raise self._malformed(name, f"has the index {repr(entry)[:40]}, which is not a whole number")
            if int(number) in numbers:
                raise self._malformed(name, f"has the index {int(number)} twice")
            numbers[int(number)] = None
        return list(numbers)

    def _warn_of_misspelt_limits(self, frame: Frame) -> None:
        others = [column[:40] for column in list(frame.columns)[:200] if column not in _LIMITS]
        for limit in _LIMITS:
            if limit not in frame and (near := difflib.get_close_matches(limit, others, 1, cutoff=0.9)):
                message = f"The column {near[0]!r} of {frame.name} is not read. Did you mean {limit}?"
                self.findings.warn("ignored_column", message)

    def _malformed(self, name: str, complaint: str) -> InputError:
        fault = Fault(pointer=f"/{name}", message=f"The table {name} {complaint}.")
        return InputError.listing(self.findings.subject, [*self.findings.faults, fault])


def class_of(value: Any) -> str:
    """Return the class that a tagged object names, in lower case."""
    return str(_lower_keys(value).get("_class")).lower()


def plain(value: Any, depth: int = 0) -> Any:
    """Return a tagged object as plain dicts, lists and numbers. Raises ValueError."""
    if depth > MAX_DEPTH:
        raise ValueError
    content = _unwrap(value)
    if content is not value and isinstance(content, str) and content.startswith("{"):
        content = _parse_inner(content, "")
    if isinstance(content, dict):
        return {key: plain(entry, depth + 1) for key, entry in content.items()}
    return [plain(entry, depth + 1) for entry in content] if isinstance(content, list) else content


def _column_names(names: list[Any]) -> list[str]:
    """Return the names in lower case, unless that name is taken: users add columns such as `Type` beside `type`."""
    written = [str(name) for name in names]
    taken = set(written)
    return [name if name.lower() in taken else name.lower() for name in written]


def _lower_keys(value: Any) -> dict[str, Any]:
    return dict(zip(_column_names(list(value)), value.values(), strict=True)) if isinstance(value, dict) else {}


def _unwrap(value: Any) -> Any:
    """Return the content of `{"_module": …, "_class": …, "_object": content}`, or any other value as it is."""
    return _lower_keys(value).get("_object", value)


def _has_rows(entry: Any) -> bool:
    content = _lower_keys(entry).get("_object")
    return isinstance(content, str) and content.startswith("{") and not _NO_ROWS.search(content)


def _parse_inner(text: str, name: str) -> Any:
    try:
        return parse_json(text.encode(errors="replace"), allow_nan=True)
    except InputError as error:
        message = f"The JSON inside {f'the table {name}' if name else '`_object`'} cannot be read. {error.detail}"
        raise InputError(error.status, message, [Fault(pointer=f"/{name}", message=message)]) from None
