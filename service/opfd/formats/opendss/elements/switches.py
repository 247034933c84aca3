"""The controls that open and close another element: switches, fuses, relays and reclosers.

None of them acts on the solution. Each has a present and a normal state for every phase. At the end of every edit it
puts its element into the present state, and `Reset` and `Set Mode` make the normal state the present one.
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar

from opfd.formats.opendss.circuit import Circuit
from opfd.formats.opendss.draft import Draft
from opfd.formats.opendss.elements.connected import Connected
from opfd.formats.opendss.elements.controls import Unfollowed
from opfd.formats.opendss.syntax import Choice, Names, Pair, ScriptError, words_of
from opfd.formats.opendss.values import MOST_CONDUCTORS, flag, integer
from opfd.wording import clipped

Phases = frozenset[int]  # those that are open, counted from 0

_STATES = Choice("a state", open="o t", closed="c")
_TARGETS = "monitoredobj monitoredterm switchedobj switchedterm"
_PUT_BACK = (
    "As in OpenDSS, a control puts its element back into the control's state when it is defined or edited, and into "
    "its normal state at Reset or Set Mode. Type state and normal on the control. This applies to"
)
_NORMAL_ONLY = (
    "As in EPRI's OpenDSS, normal does not move a switch. DSS C-API moves it at the next Solve. Type state as well. "
    "This applies to"
)
_UNNAMED_ACTION = (
    "An action that is given by position counts, as in DSS C-API but not in EPRI's OpenDSS. Type it as action=. This "
    "applies to"
)
_NOT_AT_WORK = (
    "As in EPRI's OpenDSS, the action counts although the control is locked or off. DSS C-API may not follow it. This "
    "applies to"
)


class _Switching(Unfollowed):
    """The base class of the controls that open and close another element."""

    BY_POSITION: ClassVar[list[str]] = _TARGETS.split()
    READ: ClassVar[Names] = Names("property", f"{_TARGETS} action state normal like")  # All others are ignored.

    IS_REMOTE: ClassVar[bool] = True  # whether a control room can operate it

    element, terminal = "", 1
    present: Phases = frozenset()
    normal: Phases = frozenset()
    has_normal = is_locked = False

    def edit(self, pairs: Sequence[Pair]) -> None:
        named = list(self._named(pairs))
        for name, value in named:
            self.read(name, value)
        super().edit(pairs)
        self._switch(is_asked=any(name in ("action", "state", "reset", "like") for name, _ in named))

    def _named(self, pairs: Sequence[Pair]) -> Iterator[Pair]:
        """Yield the properties that are read here, by their full names."""
        following = self.BY_POSITION
        for word, value in pairs:
            name = self.READ.by_word.get(word, "") if word else "".join(following[:1])
            following = self.BY_POSITION[self.BY_POSITION.index(name) + 1 :] if name in self.BY_POSITION else []
            if name and value:
                yield name, value

    def read(self, name: str, value: str) -> None:
        """Set one property, given by its full name."""
        if name in ("monitoredobj", "switchedobj"):
            self.element = value
        elif name in ("monitoredterm", "switchedterm"):
            self.terminal = integer(value) or 1
        elif name == "like":
            other = self.circuit.find(type(self), value)
            self.element, self.terminal, self.is_locked = other.element, other.terminal, other.is_locked
            self.present, self.normal = other.present, other.normal
        elif name == "lock":
            self.is_locked = flag(value)
        elif name == "reset":
            if flag(value):
                self.present, self.is_locked = self.normal, False
        elif name == "normal":
            self.normal, self.has_normal = self._open_phases(name, value, self.normal), True
        else:
            if self.is_locked:
                self.circuit.warn("locked_switch", "As in OpenDSS, a state after lock=yes is ignored, in", self.id)
            else:
                self.present = self._open_phases(name, value, self.present)
            self.normal, self.has_normal = self.normal if self.has_normal else self.present, True

    def is_ganged(self, name: str) -> bool:
        """Tell whether a single state in this property is for all phases."""
        return True

    def _open_phases(self, name: str, value: str, before: Phases) -> Phases:
        """Return the phases that are open after the states in `value`. Phases that it omits stay as `before`."""
        words = words_of(value)[:MOST_CONDUCTORS]
        if len(words) == 1 and self.is_ganged(name):
            words *= MOST_CONDUCTORS
        typed = [
            self.circuit.choose(_STATES, word, "open" if k in before else "closed") for k, word in enumerate(words)
        ]
        return frozenset(k for k, state in enumerate(typed) if state == "open") | {k for k in before if k >= len(typed)}

    def reset(self) -> None:
        """Return to the normal state, unless the control is disabled or locked."""
        if self.enabled and not self.is_locked:
            self.present = self.normal
            self._switch(is_asked=False)

    def add_to(self, draft: Draft) -> None:
        super().add_to(draft)
        if self.IS_REMOTE and (element := self.switched()):
            draft.switched[element.id] = None if self.is_locked else self.terminal - 1

    def switched(self) -> Connected | None:
        """Return the element that it switches. Raises ScriptError if there is none, and it should be open."""
        kind, _, name = self.element.partition(".")
        if isinstance(element := self.circuit.elements[kind].get(name), Connected):
            return element
        if not self.present:
            return None
        if not self.element:
            raise ScriptError("It names no element so far.")
        raise ScriptError(f"{clipped(self.circuit.named(kind, name).id)} cannot be opened.")

    def _switch(self, *, is_asked: bool) -> None:
        """Put the element into the present state, with a warning if that moves it and the command did not ask to."""
        if (element := self.switched()) is None or not (self.present or element.opened):
            return
        before = element.opened
        for phase in range(element.phases):
            element.switch_over(self.terminal, phase + 1, closed=phase not in self.present)
        if element.opened != before and not is_asked:
            self.circuit.warn("opendss_quirk", _PUT_BACK, self.id)


class Relay(_Switching):
    """A relay. Unlike a recloser, it has no lock, and its `reset` is a time, which is ignored."""


class Recloser(_Switching):
    READ = Names("property", f"{_TARGETS} action state normal lock reset like")


class Fuse(_Switching):
    IS_REMOTE = False
    has_one_state = False

    def is_ganged(self, name: str) -> bool:
        return name == "action"

    def read(self, name: str, value: str) -> None:
        before = self.normal, self.has_normal
        super().read(name, value)
        if name == "action":  # Only `state` gives a fuse its normal state.
            self.normal, self.has_normal = before
        elif name == "state" and _STATES.get(value) == "open" and len(words_of(value)) == 1:
            self.has_one_state = True

    def add_to(self, draft: Draft) -> None:
        super().add_to(draft)
        if self.has_one_state and self.present == {0} and (element := self.switched()) and element.phases > 1:
            self.circuit.warn("opendss_quirk", "As in OpenDSS, one state opens only the first phase, in", self.id)


class SwtControl(_Switching):
    BY_POSITION: ClassVar[list[str]] = ["switchedobj", "switchedterm", "action", "lock"]
    READ = Names("property", "switchedobj switchedterm action lock normal state reset like")

    last_typed = ""  # of action, normal and state

    def edit(self, pairs: Sequence[Pair]) -> None:
        super().edit(pairs)
        is_named = any(self.READ.by_word.get(word) == "action" for word, _ in pairs)
        if self.present and "action" in dict(self._named(pairs)) and not is_named:
            self.circuit.warn("engines_differ", _UNNAMED_ACTION, self.id)

    def read(self, name: str, value: str) -> None:
        if name in ("action", "normal", "state") and not self.is_locked:
            self.last_typed = name
        super().read(name, value)

    def add_to(self, draft: Draft) -> None:
        super().add_to(draft)
        is_at_work = self.enabled and self.circuit.controls_act and not self.is_locked
        if self.last_typed == "normal" and self.normal != self.present:
            self.circuit.warn("engines_differ", _NORMAL_ONLY, self.id)
        elif self.last_typed == "action" and self.present and not is_at_work:
            self.circuit.warn("locked_switch", _NOT_AT_WORK, self.id)


def reset_switches(circuit: Circuit) -> None:
    """Put every switch, fuse, relay and recloser into its normal state, as `Reset` and `Set Mode` do."""
    for kind in (Fuse, Relay, Recloser, SwtControl):
        circuit.work.spend("edits by BatchEdit and the like", len(circuit.elements[kind.KIND]))
        for name in circuit.elements[kind.KIND]:
            circuit.find(kind, name).reset()
