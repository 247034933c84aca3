"""Runs a script's commands, as far as they build the circuit."""

import contextlib
import posixpath
import re
from collections.abc import Callable, Mapping, Sequence

from opfd.formats.opendss import settings
from opfd.formats.opendss.bundle import Bundle
from opfd.formats.opendss.circuit import Circuit, Element, Place
from opfd.formats.opendss.commands import COMMANDS, OPTIONS, REFUSED_COMMANDS, RUN_IT_YOURSELF
from opfd.formats.opendss.elements.classes import BUILT_IN, CLASSES
from opfd.formats.opendss.elements.connected import Connected
from opfd.formats.opendss.elements.controls import Unread
from opfd.formats.opendss.elements.shapes import DEFAULT_DAY
from opfd.formats.opendss.elements.switches import reset_switches
from opfd.formats.opendss.patterns import matching
from opfd.formats.opendss.syntax import Pair, ScriptError, pairs_of, statements, unsupported
from opfd.formats.opendss.values import flag, integer
from opfd.formats.opendss.work import Work
from opfd.formats.text.faults import did_you_mean
from opfd.formats.text.findings import Findings
from opfd.schemas.problem import MAX_FAULTS, InputError
from opfd.wording import quoted

SUBJECT = "The feeder"
NOT_A_NUMBER = "Its values give no finite result. Check for one that is 0, negative or far out of range."

_DEEPEST = 32
_LONGEST_VARIABLE = 1000
_VARIABLE = re.compile(r"@\w+")


def _with_built_ins(circuit: Circuit) -> Circuit:
    """Add the objects that OpenDSS defines by itself, so that a script can edit and copy them."""
    for kind, names in BUILT_IN.items():
        circuit.work.spend("elements", len(names.split()))
        circuit.elements[kind] = {name: CLASSES[kind](circuit, kind, name) for name in names.split()}
    circuit.named("loadshape", "default").edit([("npts", "24"), ("mult", DEFAULT_DAY)])
    return circuit


class Script:
    """Runs commands to build `circuit`.

    `hz` is the base frequency to run with. After the run, `typed_hz` is the one that the script sets, if any.
    """

    def __init__(self, bundle: Bundle, hz: float, classes: Mapping[str, type[Element]] = CLASSES) -> None:
        self._classes = classes
        self.circuit = _with_built_ins(Circuit(bundle, Work(), hz))
        self.findings = Findings(SUBJECT)
        self.typed_hz: float | None = None
        self._active: Element | None = None
        self._dummy = Unread(self.circuit, "", "")
        self._running: list[str] = []
        self._variables: dict[str, str] = {}
        self._allows_duplicates = False
        self._line = ""  # as typed, letter case included
        self._commands: dict[str, Callable[[list[Pair]], object]] = {
            **dict.fromkeys(("more", "m", "~"), self._more),
            **dict.fromkeys(("clear", "clearall"), self._clear),
            **dict.fromkeys(("buscoords", "latlongcoords"), self._coordinates),
            "set": self._set,
            "solve": self._solve,
            "reset": self._reset,
            "new": self._new,
            "edit": self._edit,
            "select": self._select,
            "batchedit": self._batch_edit,
            "enable": lambda pairs: self._enable(pairs, "yes"),
            "disable": lambda pairs: self._enable(pairs, "no"),
            "open": lambda pairs: self._switch(pairs, closed=False),
            "close": lambda pairs: self._switch(pairs, closed=True),
            "redirect": lambda pairs: self._redirect(pairs, comes_back=True),
            "compile": lambda pairs: self._redirect(pairs, comes_back=False),
            "cd": self._change_folder,
            "var": self._define,
            "setkvbase": lambda pairs: settings.set_kv_base(self.circuit, pairs),
            "setbusxy": lambda pairs: settings.set_bus_xy(self.circuit, pairs),
            "calcvoltagebases": lambda _: self.circuit.bus_kv.clear(),
            "allocateloads": lambda _: settings.refuse_allocation(self.circuit),
            "updatestorage": lambda pairs: settings.warn_of_update(self.circuit, pairs),
        }

    def run(self, key: str) -> None:
        """Run one file, and collect its errors in `findings`. Raises InputError if it is no use going on."""
        file, text = self.circuit.bundle.name(key), self.circuit.text(key)
        self.circuit.folder = posixpath.dirname(key)
        self._running.append(key)
        for number, self._line in statements(text):
            place = self.circuit.place = Place(file, number)
            try:
                self._obey(self._pairs(self._line.lower()))
            except InputError as error:
                if error.status != 413 or error.faults[0].line:
                    raise
                raise InputError(413, error.detail, [place.fault(error.detail)]) from None
            except (ScriptError, ArithmeticError, ValueError) as error:
                self._fault(str(error) if isinstance(error, ScriptError) else NOT_A_NUMBER)
        self._running.pop()

    def _fault(self, message: str, *, fatal: bool = False) -> None:
        self.findings.faults.append(self.circuit.place.fault(message, None if fatal else self._edited_id()))
        if fatal or len(self.findings.faults) > MAX_FAULTS:
            self.findings.raise_faults()

    def _edited_id(self) -> str | None:
        """Return the id of the element that the current line edits, if that is clear."""
        if self._active and self._active.name and (self._line[0] == "~" or self._active.id in self._line.lower()):
            return self._active.id
        return None

    def _pairs(self, line: str) -> list[Pair]:
        """Split a line into names and values, and substitute the `@` variables."""
        pairs = pairs_of(line)
        self.circuit.work.spend("values", len(pairs) + len(line) // 16)
        if self._variables and "@" in line:
            self.circuit.work.spend("characters", line.count("@") * _LONGEST_VARIABLE)
            return [(name, _VARIABLE.sub(lambda at: self._variables.get(at[0], at[0]), value)) for name, value in pairs]
        return pairs

    def _obey(self, pairs: list[Pair]) -> None:
        """Run the command on one line."""
        if not pairs:
            return
        name, word = pairs[0]
        if name:  # class.name.property=, name.property= or property=
            owner, _, name = name.rpartition(".")
            if owner:
                kind = "" if "." in owner or not self._active else self._active.id.partition(".")[0] + "."
                self._select([("", kind + owner)])
            self._more([(name, word), *pairs[1:]])
        elif (command := COMMANDS[word]) in self._commands:
            self._commands[command](pairs[1:])
        elif command in REFUSED_COMMANDS:
            raise unsupported(f"The command {command}", RUN_IT_YOURSELF)

    def _object(self, pairs: Sequence[Pair]) -> tuple[str, str]:
        """Return the class and the name of the element that a command begins with."""
        kind, _, name = pairs[0][1].partition(".") if pairs and "object".startswith(pairs[0][0]) else ("", "", "")
        if not name:
            raise ScriptError("The command needs an element first, as class.name.")
        if kind not in CLASSES and kind != "circuit":
            raise ScriptError(f"There is no class {quoted(kind)}.{did_you_mean(kind, CLASSES)}")
        return kind, name

    def _new(self, pairs: list[Pair]) -> None:
        self._deselect()
        kind, name = self._object(pairs)
        circuit, values = self.circuit, pairs[1:]
        if kind == "circuit":
            if circuit.name is not None:
                raise ScriptError("There is a circuit already. Put Clear before this one.")
            circuit.name, kind, name, values = name, "vsource", "source", [("bus1", "sourcebus"), *values]
        if (element := circuit.elements[kind].get(name)) is None:
            circuit.work.spend("elements", 1)
            element = circuit.elements[kind][name] = self._classes[kind](circuit, kind, name)
            circuit.in_order.append(element)
        elif isinstance(element, Connected):
            if self._allows_duplicates:
                raise ScriptError("An element has this name already, and a result needs each id once. Rename one.")
            circuit.warn(
                "defined_twice",
                "A second New with the same name only edits the first element. This applies to",
                element.id,
            )
        self._active = element
        element.edit(values)

    def _deselect(self) -> Element:
        """Make a dummy the active element, so that the lines that continue a failed command add no more errors."""
        self._active, self.circuit.liked = self._dummy, None
        return self._active

    def _select(self, pairs: Sequence[Pair]) -> Element:
        self._active = self._deselect()
        kind, name = self._object([("", pairs[0][1])] if pairs else [])
        if kind == "circuit":
            kind, name = "vsource", "source"
        self._active = self.circuit.named(kind, name)
        return self._active

    def _edit(self, pairs: list[Pair]) -> None:
        if pairs and pairs[0][1].startswith("circuit."):
            self.circuit.warn(
                "no_effect", "As in OpenDSS, Edit Circuit edits nothing. Edit Vsource.source instead. See"
            )
        else:
            self._select(pairs).edit(pairs[1:])

    def _more(self, pairs: list[Pair]) -> None:
        if self._active is None:
            raise ScriptError("There is no element yet that this line could continue.")
        if self.circuit.liked:
            self._active, self.circuit.liked = self.circuit.liked, None
            self.circuit.warn(
                "opendss_quirk", "As in OpenDSS, a ~ after like= edits the original and not the copy. See"
            )
        self._active.edit(pairs)

    def _batch_edit(self, pairs: list[Pair]) -> None:
        kind, pattern = self._object(pairs)
        if ("", "where") in pairs:
            raise unsupported("BatchEdit with where", "Choose the elements by a pattern of their names.")
        typed = pairs_of(self._line)[1][1].partition(".")[2]  # in its original case, because \D is not \d
        known = self.circuit.elements[kind]
        names = matching(typed if typed.lower() == pattern else pattern, known, self.circuit.work)
        each = 1 + sum(1 + len(value) // 16 for _, value in pairs[1:])
        self.circuit.work.spend("edits by BatchEdit and the like", len(names) * each)
        for name in names:
            self._active = known[name]
            self._active.edit(pairs[1:])
        self._active = next(reversed(known.values()), self._active)  # as in OpenDSS, whether it has matched or not

    def _enable(self, pairs: list[Pair], value: str) -> None:
        kind, name = self._object(pairs)
        if name != "*":
            self._select(pairs).edit([("enabled", value)])
            return
        self.circuit.work.spend("edits by BatchEdit and the like", len(self.circuit.elements[kind]))
        for element in self.circuit.elements[kind].values():  # This is no edit, so no control moves its switch.
            element.enabled = flag(value)
            element.edited()

    def _reset(self, pairs: list[Pair]) -> None:
        if not pairs or pairs[0][1].startswith("c"):  # everything, or the controls
            reset_switches(self.circuit)

    def _switch(self, pairs: list[Pair], *, closed: bool) -> None:
        if not isinstance(element := self._select(pairs), Connected):
            raise ScriptError("It has no terminals.")
        terminal, conductor, *_ = [integer(value) for _, value in pairs[1:3]] + [0, 0]
        element.switch_over(terminal or 1, conductor, closed=closed)

    def _redirect(self, pairs: list[Pair], *, comes_back: bool) -> None:
        """Run another script. Redirect `comes_back` to the current folder afterwards, and Compile does not."""
        circuit, folder = self.circuit, self.circuit.folder
        try:
            key = circuit.file(pairs[0][1] if pairs else "", folder)
            if key in self._running:
                raise ScriptError(f"{quoted(circuit.bundle.name(key))} is running already, so this would never end.")
            if len(self._running) == _DEEPEST:
                raise ScriptError(f"Scripts call each other more than {_DEEPEST} deep.")
        except ScriptError as error:
            self._fault(str(error), fatal=True)
        self.run(key)
        self.circuit.folder = folder if comes_back else posixpath.dirname(key)

    def _change_folder(self, pairs: list[Pair]) -> None:
        if pairs:
            self.circuit.folder = self.circuit.bundle.folder(pairs[0][1], self.circuit.folder)

    def _coordinates(self, pairs: list[Pair]) -> None:
        latitude_first = self._line[0] in "lL"
        with contextlib.suppress(ScriptError):  # Coordinates are only for drawing, so errors in them are ignored.
            settings.read_coordinates(self.circuit, pairs[0][1] if pairs else "", latitude_first=latitude_first)

    def _define(self, pairs: list[Pair]) -> None:
        """Run `Var`, which defines `@` variables."""
        for name, value in pairs:
            if len(value) > _LONGEST_VARIABLE:
                raise ScriptError(f"A variable holds at most {_LONGEST_VARIABLE:,} characters.")
            self._variables[name] = value

    def _clear(self, _pairs: list[Pair]) -> None:
        old, self._active = self.circuit, None
        self.circuit = _with_built_ins(Circuit(old.bundle, old.work, old.hz, old.folder, old.place))

    def _solve(self, pairs: list[Pair]) -> None:
        self._set(pairs)
        self.circuit.controlled_solves += self.circuit.controls_act

    def _set(self, pairs: list[Pair]) -> None:
        position = -1
        for word, value in pairs:
            name = OPTIONS[word] if word else OPTIONS.names[(position + 1) % len(OPTIONS.names)]
            position = OPTIONS.names.index(name)
            if name in ("defaultbasefrequency", "basefrequency"):
                self.typed_hz = settings.base_frequency(self.circuit, value, self.typed_hz)
                if not self.circuit.in_order:
                    self.circuit.hz = self.typed_hz
            elif name in ("object", "element"):
                self._select([("", value)])
            elif name == "datapath":
                self._change_folder([("", value)])
            elif name == "pypath":  # The rest of the line is for the Python server.
                return
            elif name == "allowduplicates":
                self._allows_duplicates = flag(value)
            elif value:
                settings.set_option(self.circuit, name, value, self.typed_hz)
