"""What the classes share: how a property is found, read and set."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, ClassVar

from opfd.formats.opendss.circuit import Circuit
from opfd.formats.opendss.draft import Draft
from opfd.formats.opendss.syntax import Names, Pair, ScriptError
from opfd.formats.opendss.values import counted, flag, integer, number
from opfd.wording import clipped, quoted

Setter = Callable[[Any, str], None]

_READERS: dict[type, Callable[[str], Any]] = {bool: flag, int: integer, float: number, str: str}


class Element:
    """`PROPERTIES` has all of a class's properties, in OpenDSS's order. One with a `-` has no bearing on a power flow
    at one instant. Any other is taken by its method `set_…`, or else read like the default in the attribute of its
    name, where `%` is spelt `pct_`. Attributes hold no object that is changed in place, but for lists."""

    KIND: ClassVar[str]
    PROPERTIES: ClassVar[str] = ""
    UNLIKE: ClassVar[str] = ""  # the attributes that OpenDSS's `like=` does not copy

    _names: ClassVar[Names]
    _setters: ClassVar[dict[str, tuple[int, str, Setter]]]

    enabled = True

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
        attribute = name.replace("%", "pct_").replace("-", "_")
        if setter := getattr(cls, f"set_{attribute}", None):
            return setter  # type: ignore[no-any-return]
        read = _READERS[type(getattr(cls, attribute))]
        return lambda element, value: setattr(element, attribute, read(value))

    def __init__(self, circuit: Circuit, kind: str, name: str) -> None:
        self.circuit, self.name, self.id, self.place = circuit, name, f"{kind}.{name}", circuit.place

    def edit(self, pairs: Sequence[Pair]) -> None:
        position, setters = -1, self._setters
        for word, value in pairs:
            if not value:
                self.circuit.warn("ignored_values", "As in OpenDSS, an empty value ends the command, at")
                break
            if not word:
                if position + 1 == len(self._names.names):
                    raise ScriptError(f"The value {quoted(value)} comes after the last property.")
                word = self._names.names[position + 1]
            position, name, setter = setters.get(word) or setters[self._names[word]]
            try:
                setter(self, value)
            except ScriptError as error:
                raise ScriptError(f"{name}: {error}") from None
            self.changed(name)
        self.edited()

    def changed(self, name: str) -> None:
        """What follows from setting one property."""

    def edited(self) -> None:
        """What follows at the end of each command."""

    def add_to(self, draft: Draft) -> None:
        """Raises ScriptError for what cannot be honoured."""

    def set_like(self, value: str) -> None:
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


class Connected(Element):
    """An element with terminals at buses."""

    phases = 3
    opened: frozenset[tuple[int, int]] = frozenset()  # terminal and conductor, counted from 0

    def __init__(self, circuit: Circuit, kind: str, name: str) -> None:
        super().__init__(circuit, kind, name)
        self.buses: dict[int, str] = {}
        self.basefreq = circuit.hz

    basefreq = 60.0

    @property
    def terminals(self) -> int:
        return 2

    def bus(self, terminal: int) -> str:
        return self.buses.get(terminal) or f"{self.name}_{terminal + 1}"

    def set_bus1(self, value: str) -> None:
        self.buses[0] = value

    def set_bus2(self, value: str) -> None:
        self.buses[1] = value

    def set_phases(self, value: str) -> None:
        self.phases = counted(value)

    def switch_over(self, terminal: int, conductor: int, *, closed: bool) -> None:
        """Both are counted from 1, and conductor 0 means every phase."""
        if not (1 <= terminal <= self.terminals and 0 <= conductor <= self.phases):
            raise ScriptError(f"{clipped(self.id)} has no terminal {terminal} with a phase {max(conductor, 1)}.")
        chosen = {(terminal - 1, k) for k in ([conductor - 1] if conductor else range(self.phases))}
        self.opened = self.opened - chosen if closed else self.opened | chosen

    def open_at(self, terminal: int) -> tuple[int, ...]:
        return tuple(sorted(k for at, k in self.opened if at == terminal and k < self.phases)) if self.opened else ()

    def is_on(self) -> bool:
        """For an element whose phases can only be opened together."""
        counts = [len(self.open_at(terminal)) for terminal in range(self.terminals)] if self.opened else []
        if self.enabled and self.phases not in counts and any(counts):
            raise ScriptError("Only some of its phases are open, which opfd does not model here. Open all or none.")
        return self.enabled and not any(counts)


class Earthed(Connected):
    """Its second terminal is the earth, unless that is given a bus."""

    has_bus2 = False

    def set_bus1(self, value: str) -> None:
        self.buses[0] = value
        if not self.has_bus2:
            self.buses[1] = value.partition(".")[0] + ".0" * self.phases

    def set_bus2(self, value: str) -> None:
        self.buses[1], self.has_bus2 = value, True

    def bus(self, terminal: int) -> str:
        return self.buses.get(terminal) or f"{self.name}_1" + ".0" * self.phases * terminal


def _ignore(_element: Element, _value: str) -> None:
    pass
