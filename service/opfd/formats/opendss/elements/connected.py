"""The base classes of the elements that have terminals at buses."""

from opfd.formats.opendss.circuit import Circuit, Element
from opfd.formats.opendss.syntax import ScriptError
from opfd.formats.opendss.values import counted
from opfd.wording import clipped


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
        """Open or close a conductor at a terminal. Both are counted from 1, and conductor 0 means every phase."""
        if not (1 <= terminal <= self.terminals and 0 <= conductor <= self.phases):
            raise ScriptError(f"{clipped(self.id)} has no terminal {terminal} with a phase {max(conductor, 1)}.")
        chosen = {(terminal - 1, k) for k in ([conductor - 1] if conductor else range(self.phases))}
        self.opened = self.opened - chosen if closed else self.opened | chosen

    def open_at(self, terminal: int) -> tuple[int, ...]:
        """Return the phases that are open at a terminal. Both are counted from 0."""
        return tuple(sorted(k for at, k in self.opened if at == terminal and k < self.phases)) if self.opened else ()

    def is_on(self) -> bool:
        """Tell whether the element is enabled and closed. Raises ScriptError if only some of its phases are open."""
        if not self.opened:
            return self.enabled
        counts = [len(self.open_at(terminal)) for terminal in range(self.terminals)]
        if self.enabled and self.phases not in counts and any(counts):
            raise ScriptError("Only some of its phases are open, which opfd does not model here. Open all or none.")
        return self.enabled and not any(counts)


class Earthed(Connected):
    """An element whose second terminal is the earth, unless it is given a `bus2`."""

    has_bus2 = False

    def set_bus1(self, value: str) -> None:
        self.buses[0] = value
        if not self.has_bus2:
            self.buses[1] = value.partition(".")[0] + ".0" * self.phases

    def set_bus2(self, value: str) -> None:
        self.buses[1], self.has_bus2 = value, True

    def bus(self, terminal: int) -> str:
        return self.buses.get(terminal) or f"{self.name}_1" + ".0" * self.phases * terminal
