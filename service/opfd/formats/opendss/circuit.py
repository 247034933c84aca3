"""The circuit that a script has defined so far, and the base class of its elements. Each refers to the other."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np

from opfd.formats.opendss.bundle import Bundle
from opfd.formats.opendss.draft import Draft
from opfd.formats.opendss.file_names import is_absolute, key_of, text_of
from opfd.formats.opendss.syntax import Choice, Names, Pair, ScriptError, lines_of, pairs_of, words_of
from opfd.formats.opendss.values import counted, flag, integer, number, unbounded
from opfd.formats.opendss.work import Work
from opfd.formats.text.faults import did_you_mean
from opfd.schemas.problem import Fault
from opfd.schemas.result import Notice
from opfd.wording import clipped, name_some, quoted

Kind = TypeVar("Kind", bound="Element")
Setter = Callable[[Any, str], None]

EARTH_MODELS = Choice("an earth model", carson="c", fullcarson="f", deri="d")

_CONNECTIONS = Choice("a connection", wye="w y ln", delta="d ll")
# OpenDSS reads a unit by its first two letters.
_METRES = {"no": 0.0, "mi": 1609.344, "kf": 304.8, "km": 1e3, "m": 1.0, "me": 1.0, "ft": 0.3048, "in": 0.0254}
_METRES |= {"n": 0.0, "cm": 0.01, "mm": 1e-3}
_BINARY_FILES = {"sngfile": "<f4", "dblfile": "<f8"}
_UNBOUNDED = {  # the impedances and limits that may be typed as 1e99
    *("r", "x", "rp", "r1", "x1", "r0", "x0", "rneut", "mvasc3", "mvasc1", "isc3", "isc1", "x1r1", "x0r0"),
    *("normamps", "emergamps", "normhkva", "kvarmax", "kvarmaxabs", "maxkvar", "minkvar", "vmaxpu", "vlimit"),
}
_READERS: dict[type, Callable[[str], Any]] = {bool: flag, int: integer, float: number, str: str}


class Place(NamedTuple):
    """A line of a script."""

    file: str
    line: int

    def fault(self, message: str, element: str | None = None) -> Fault:
        return Fault(file=self.file, line=self.line, id=element and clipped(element), message=message)

    def __str__(self) -> str:
        return f"{self.file.rpartition('/')[2]} line {self.line}"


@dataclass(slots=True)
class Circuit:
    """The elements and settings that a script has defined so far."""

    bundle: Bundle
    work: Work
    hz: float
    folder: str = ""  # the folder that file names are relative to
    place: Place = Place("", 0)  # noqa: RUF009
    name: str | None = None
    elements: defaultdict[str, dict[str, "Element"]] = field(default_factory=lambda: defaultdict(dict))  # by class
    in_order: list["Element"] = field(default_factory=list)
    liked: "Element | None" = None  # the one that the last command has copied with `like=`
    earth_model: str = "deri"
    last_earth_model: str = "deri"  # that of the last line whose impedance was computed from its conductors
    load_mult: float = 1.0
    gen_mult: float = 1.0
    year: int = 0
    controls_act: bool = True
    controlled_solves: int = 0  # the number of Solve commands while the controls were on
    growth_percent: float = 2.5
    v_min: float = 0.9
    v_max: float = 1.1
    voltage_bases: list[float] = field(default_factory=list)
    bus_kv: dict[str, float] = field(default_factory=dict)
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    _absolute_paths: dict[str, str] = field(default_factory=dict)  # by the key of the file that each has led to
    _table: tuple[str, list[list[str]]] | None = None
    _warnings: dict[tuple[str, str], dict[str, None]] = field(default_factory=dict)

    def find(self, kind: type[Kind], name: str) -> Kind:
        return cast(Kind, self.named(kind.KIND, name))

    def named(self, kind: str, name: str) -> "Element":
        """Return the element of this class and name. Raises ScriptError if it has not been defined yet."""
        known = self.elements[kind]
        if name not in known:
            raise ScriptError(f"There is no {clipped(kind)} {quoted(name)} so far.{did_you_mean(name, known)}")
        return known[name]

    def warn(self, code: str, message: str, about: str | None = None) -> None:
        """Add a warning about an element, or by default about the current line.

        Warnings with the same message are merged into one, which ends with the list of what they are about.
        """
        self._warnings.setdefault((code, message), {})[about or str(self.place)] = None

    def notices(self) -> list[Notice]:
        return [
            Notice(code=code, message=f"{message}: {name_some(list(names), bare=True)}.")
            for (code, message), names in self._warnings.items()
        ]

    def choose(self, choice: Choice, word: str, otherwise: str) -> str:
        """Return the value that a word means. One that means none counts as `otherwise`, with a warning."""
        if (name := choice.get(word)) is None:
            message = f"As in OpenDSS, {choice.what} that is not {' or '.join(choice.beginnings)} counts as {otherwise}"
            self.warn("opendss_quirk", f"{message}. See")
        return name or otherwise

    def is_delta(self, word: str, was_delta: bool) -> bool:
        """Tell whether an element is in delta after `conn=word`."""
        return self.choose(_CONNECTIONS, word, "delta" if was_delta else "wye") == "delta"

    def metres(self, unit: str) -> float:
        """Return the length of a unit in metres, or 0 for no unit."""
        if unit[:2] not in _METRES:
            self.warn(
                "unknown_unit",
                "As in OpenDSS, a unit other than mi, kft, km, m, ft, in, cm or mm counts as no unit. See",
            )
        elif unit.startswith("mi") and not "miles".startswith(unit):
            self.warn("opendss_quirk", "As in OpenDSS, every unit that begins with mi is the mile. See")
        return _METRES.get(unit[:2], 0.0)

    def file(self, name: str, folder: str) -> str:
        """Return the key of the file that a script in `folder` names. Raises ScriptError if the bundle lacks it."""
        key = self.bundle.require(name, folder)
        if is_absolute(name):
            path, own_name = key_of(name).removesuffix(".dss"), self.bundle.name(key)
            if self._absolute_paths.setdefault(key, path) != path:
                raise ScriptError(f"Two absolute paths lead to {quoted(own_name)}. Make them relative to the script.")
            self.warn("absolute_path", "An absolute path is taken to mean the bundle's own file", clipped(own_name))
        return key

    def text(self, key: str) -> str:
        """Return the text of a file, and charge it to the budget."""
        text = text_of(self.bundle.data(key))
        self.work.read(key, text)
        return text

    def numbers(self, array: str, folder: str | None = None) -> list[float]:
        """Return the numbers of an array, or of the file that it names with `file=`, `sngfile=` or `dblfile=`."""
        if "=" not in array:
            self.work.spend("values", len(array) // 8)
            return [number(word) for word in words_of(array)]
        (kind, name), *rest = pairs_of(array) or [("", "")]
        key = self.file(name, self.folder if folder is None else folder)
        if dtype := next((dtype for full, dtype in _BINARY_FILES.items() if kind and full.startswith(kind)), None):
            data, size = self.bundle.data(key), np.dtype(dtype).itemsize
            self.work.spend("values", len(data) // size)
            return [number(str(x)) for x in np.frombuffer(data, dtype, len(data) // size).tolist()]
        column = next((counted(value, 10_000) for name, value in rest if name.startswith("c")), 1)
        header = any(name.startswith("h") and flag(value) for name, value in rest)
        rows = [row for row in self._rows(key)[header:] if row]
        if any(len(row) < column for row in rows):
            raise ScriptError(f"A row of {quoted(name)} has no column {column}.")
        return [number(row[column - 1]) for row in rows]

    def _rows(self, key: str) -> list[list[str]]:
        """Return the words on each line of a file. The last table is kept, since many shapes take a column of one."""
        if self._table and self._table[0] == key:
            self.work.spend("values", len(self._table[1]))
        else:
            self._table = key, [words_of(line) for line in lines_of(self.text(key))]
        return self._table[1]


class Element:
    """An object that a script defines, such as a line or a load shape. Each OpenDSS class has a subclass.

    `PROPERTIES` lists all properties of the class in OpenDSS's order. A property marked with `-` has no bearing on a
    power flow at one instant, and is ignored. Any other is set by its method `set_…` if there is one. Otherwise it is
    read as the type of the attribute with its name, in which `%` is spelt `pct_`. Lists are the only attribute values
    that may be changed in place.
    """

    KIND: ClassVar[str]
    PROPERTIES: ClassVar[str] = ""
    UNLIKE: ClassVar[str] = ""  # the attributes that OpenDSS's `like=` does not copy

    _names: ClassVar[Names]
    _setters: ClassVar[dict[str, tuple[int, str, Setter]]]

    enabled = True
    variables: tuple[str, ...] = ()  # of its DynamicExp. They are typed like properties, and are ignored.

    def __init_subclass__(cls) -> None:
        cls.KIND = cls.__name__.lower()
        cls._names = Names(f"{cls.__name__} property", " ".join(name.lstrip("-") for name in cls.PROPERTIES.split()))
        rows = {
            name: (position, name, _ignore if listed.startswith("-") else cls._setter(name))
            for position, (listed, name) in enumerate(zip(cls.PROPERTIES.split(), cls._names.names, strict=True))
        }
        cls._setters = {word: rows[name] for word, name in cls._names.by_word.items()}

    @classmethod
    def _setter(cls, name: str) -> Setter:
        """Return the function that sets a property from its text."""
        attribute = name.replace("%", "pct_").replace("-", "_")
        if setter := getattr(cls, f"set_{attribute}", None):
            return setter  # type: ignore[no-any-return]
        read = unbounded if name in _UNBOUNDED else _READERS[type(getattr(cls, attribute))]
        return lambda element, value: setattr(element, attribute, read(value))

    def __init__(self, circuit: Circuit, kind: str, name: str) -> None:
        self.circuit, self.name, self.id, self.place = circuit, name, f"{kind}.{name}", circuit.place

    def edit(self, pairs: Sequence[Pair]) -> None:
        """Set the properties of one command. A value without a name goes to the property after the previous one."""
        position, setters = -1, self._setters
        for word, value in pairs:
            if not value:
                self.circuit.warn("ignored_values", "As in OpenDSS, an empty value ends the command. See")
                break
            if not word:
                if position + 1 == len(self._names.names):
                    raise ScriptError(f"The value {quoted(value)} comes after the last property.")
                word = self._names.names[position + 1]
            elif word in self.variables:
                continue
            position, name, setter = setters.get(word) or setters[self._names[word]]
            try:
                setter(self, value)
            except ScriptError as error:
                raise ScriptError(f"{name}: {error}") from None
            self.changed(name)
        self.edited()

    def changed(self, name: str) -> None:
        """Update whatever depends on the property that has just been set."""

    def edited(self) -> None:
        """Update whatever OpenDSS recomputes at the end of each command."""

    def add_to(self, draft: Draft) -> None:
        """Add the element to the feeder. Raises ScriptError if opfd cannot model it."""

    def set_like(self, value: str) -> None:
        """Copy the properties of another element, apart from its buses and the attributes in UNLIKE."""
        other = self.circuit.liked = self.circuit.find(type(self), value)
        own = {"circuit", "name", "id", "place", "buses", "opened", *self.UNLIKE.split()}
        kept = {name: held for name, held in vars(self).items() if name in own}
        taken = {name: held for name, held in vars(other).items() if name not in own}
        vars(self).clear()
        vars(self).update({name: copy(held) if isinstance(held, list) else held for name, held in taken.items()} | kept)
        self.enabled = True

    def require_positive(self, *attributes: str) -> None:
        for attribute in attributes:
            if not getattr(self, attribute) > 0:
                raise ScriptError(f"{attribute.replace('pct_', '%')} must be given, and above 0.")


def _ignore(_element: Element, _value: str) -> None:
    pass
