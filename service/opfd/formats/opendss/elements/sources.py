"""Voltage sources."""

import cmath
import math

import numpy as np

from opfd.arrays import Complexes
from opfd.formats.opendss.circuit import Circuit
from opfd.formats.opendss.draft import Draft, Moment
from opfd.formats.opendss.elements.connected import Earthed
from opfd.formats.opendss.elements.shapes import LoadShape, Shaped
from opfd.formats.opendss.syntax import Choice, ScriptError, agrees
from opfd.formats.opendss.values import OPEN_OHM, complex_number
from opfd.grid.unbalanced.feeder import Source

_SEQUENCES = Choice("a sequence", positive="p", negative="n", zero="z")
_MOST_Z0_OVER_Z1, _LEAST_OPEN_Z0 = 1e7, 1e6  # what stands for an open zero sequence, as a ratio and in Ω
_IDEAL_OHM = 1e-13  # A source with no more impedance than this is ideal, as with mvasc3=1e99.
_GIVEN_BY = {
    **dict.fromkeys(("mvasc3", "mvasc1"), "power"),
    **dict.fromkeys(("isc3", "isc1"), "current"),
    **dict.fromkeys(("r1", "x1", "r0", "x0", "z1", "z0", "z2", "puz1", "puz0", "puz2"), "ohm"),
}


def sequence_matrix(phases: int, z0: complex, z1: complex, z2: complex) -> Complexes:
    """Return the impedance matrix that has these sequence impedances."""
    if abs(z1) >= OPEN_OHM:
        z0 = z2 = z1
    elif abs(z0) >= OPEN_OHM:  # The entries are sums of z0 and z1, in which z1 must not be lost to rounding.
        z0 *= min(max(_MOST_Z0_OVER_Z1 * abs(z1), _LEAST_OPEN_Z0) / abs(z0), 1.0)
    if z1 == z2:
        return z1 * np.eye(phases, dtype=np.complex128) + (z0 - z1) / 3
    if phases != 3:
        return (z0 + z1 + z2) / 3 * np.eye(phases, dtype=np.complex128)
    turn = np.exp(2j * np.pi / 3 * (np.arange(3) - np.arange(3)[:, None]))
    matrix: Complexes = (z0 + z1 * turn + z2 * turn.conj()) / 3
    return matrix


class Vsource(Earthed, Shaped):
    """A voltage source, whose impedance is given by short-circuit power, by short-circuit current, or in Ω.

    After each command, the other two forms are recomputed from the one that was given.
    """

    PROPERTIES = """bus1 basekv pu angle frequency phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 -scantype
        sequence bus2 z1 z0 z2 puz1 puz0 puz2 basemva yearly daily duty model puzideal -spectrum basefreq enabled
        like"""

    basekv, pu, angle, basemva, frequency = 115.0, 1.0, 0.0, 100.0, 60.0
    mvasc3, mvasc1, isc3, isc1, x1r1, x0r0 = 2000.0, 2100.0, 0.0, 0.0, 4.0, 3.0
    r1 = x1 = r0 = x0 = r2 = x2 = 0.0
    puz1 = puz0 = puz2 = 0j
    puzideal = 1e-6 + 1e-3j
    given_by, sequence, is_ideal = "power", "positive", False
    typed: frozenset[str] = frozenset()

    def __init__(self, circuit: Circuit, kind: str, name: str) -> None:
        super().__init__(circuit, kind, name)
        self.frequency = circuit.hz
        self.edited()

    def set_sequence(self, value: str) -> None:
        self.sequence = self.circuit.choose(_SEQUENCES, value, self.sequence)

    def set_model(self, value: str) -> None:
        self.is_ideal = agrees(value, "ideal")

    def set_z1(self, value: str) -> None:
        for which in ("1", *(other for other in "02" if f"z{other}" not in self.typed)):
            self._set_ohm(which, complex_number(value))

    def set_z0(self, value: str) -> None:
        self._set_ohm("0", complex_number(value))

    def set_z2(self, value: str) -> None:
        self._set_ohm("2", complex_number(value))

    def _set_ohm(self, which: str, z: complex) -> None:
        setattr(self, f"r{which}", z.real)
        setattr(self, f"x{which}", z.imag)

    def set_puz1(self, value: str) -> None:
        self.puz1 = complex_number(value)
        self.puz0 = self.puz0 if "puz0" in self.typed else self.puz1
        self.puz2 = self.puz2 if "puz2" in self.typed else self.puz1

    def set_puz0(self, value: str) -> None:
        self.puz0 = complex_number(value)

    def set_puz2(self, value: str) -> None:
        self.puz2 = complex_number(value)

    def set_puzideal(self, value: str) -> None:
        self.puzideal = complex_number(value)

    def changed(self, name: str) -> None:
        self.typed |= {name}
        self.given_by = _GIVEN_BY.get(name, self.given_by)
        if name == "r1":
            self.r2 = self.r1
        elif name == "x1":
            self.x2 = self.x1

    def edited(self) -> None:
        self.require_positive("basekv", "basemva")
        kv, root = self.basekv, math.sqrt(3)
        to_phase = 1.0 if self.phases == 1 else root
        if self.given_by == "ohm":
            if "puz1" in self.typed:
                for which, z in (("1", self.puz1), ("0", self.puz0), ("2", self.puz2)):
                    self._set_ohm(which, z * kv**2 / self.basemva)
            if self.phases == 1:
                self.r0, self.x0, self.r2, self.x2 = self.r1, self.x1, self.r1, self.x1
            z1, z0 = complex(self.r1, self.x1), complex(self.r0, self.x0)
            self.mvasc3, self.mvasc1 = (kv**2 / max(abs(z), 1e-30) for z in (z1, (2 * z1 + z0) / 3))
        elif self.given_by == "current":
            self.mvasc3, self.mvasc1 = root * kv * self.isc3 / 1e3, to_phase * kv * self.isc1 / 1e3
        self.isc3, self.isc1 = 1e3 * self.mvasc3 / (root * kv), 1e3 * self.mvasc1 / (to_phase * kv)
        if self.given_by != "ohm":
            self._from_short_circuits()

    def _from_short_circuits(self) -> None:
        """Compute the impedances from |Z1| = kV² / MVAsc3 and |2 Z1 + Z0| = 3 kV² / MVAsc1, and the X/R ratios."""
        self.require_positive("mvasc3", "mvasc1")
        self.r1 = self.r2 = self.basekv**2 / self.mvasc3 / math.hypot(1, self.x1r1)
        self.x1 = self.x2 = self.r1 * self.x1r1
        a, b = 1 + self.x0r0**2, 2 * (self.r1 + self.x1 * self.x0r0)
        c = 4 * (self.r1**2 + self.x1**2) - (3 * self.basekv**2 / self.mvasc1) ** 2
        self.r0 = (math.sqrt(b * b - a * c) - b) / a if b * b >= a * c else math.nan  # A later command may correct it.
        self.x0 = self.r0 * self.x0r0

    def _phase_kv(self, moment: Moment | None) -> float:
        """Return the voltage of each phase. A shape takes the place of `pu`, or gives these kV themselves."""
        to_phase = 2 * math.sin(math.pi / self.phases) if self.phases > 1 else 1
        if not (moment and (shape := self.shape(LoadShape, moment))):
            return self.pu * self.basekv / to_phase
        if (value := shape.at(moment.hour).real) <= 0:
            raise ScriptError(f"Its shape is {value:g} at hour {moment.hour:g}, but a voltage must be above 0.")
        return value if shape.useactual else value * self.basekv / to_phase

    def add_to(self, draft: Draft) -> None:
        count, hz, is_on = self.phases, self.circuit.hz, self.is_on()
        if is_on and self.frequency != hz:
            raise ScriptError(f"Its frequency is {self.frequency:g} Hz, but the base frequency is {hz:g} Hz.")
        if self.is_ideal:
            impedance = self.puzideal * self.basekv**2 / self.basemva * np.eye(count, dtype=np.complex128)
        elif math.isnan(self.r0):
            raise ScriptError(
                "Its mvasc1 or isc1 is too large for its mvasc3 or isc3: no zero-sequence impedance gives both."
            )
        else:
            z0, z1, z2 = complex(self.r0, self.x0), complex(self.r1, self.x1), complex(self.r2, self.x2)
            if abs(z1) >= OPEN_OHM:
                z0, z1, z2, is_on = OPEN_OHM, OPEN_OHM, OPEN_OHM, False
            impedance = sequence_matrix(count, z0, z1, z2)
            impedance.imag *= hz / self.basefreq
        size = self._phase_kv(draft.moment)
        step = {"positive": -1, "negative": 1, "zero": 0}[self.sequence] * 360 / count
        kv = np.array([cmath.rect(size, math.radians(self.angle + step * k)) for k in range(count)])
        (bus, nodes, _), star = (draft.end(self.bus(terminal), count, count) for terminal in (0, 1))
        has_impedance = abs(impedance).max() > _IDEAL_OHM
        source = Source(bus, nodes, kv, impedance if has_impedance else None, star if any(star.nodes) else None)
        draft.sources.append((self.id, is_on, source))
