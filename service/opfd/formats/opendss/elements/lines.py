"""Lines and line codes. Impedances are per unit of length until a line is added to the feeder."""

import math
from functools import lru_cache

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.formats.opendss.circuit import EARTH_MODELS, Circuit, Element
from opfd.formats.opendss.draft import Draft
from opfd.formats.opendss.elements.carson import eliminate, per_metre
from opfd.formats.opendss.elements.conductors import CNData, LineGeometry, LineSpacing, TSData, WireData, strung
from opfd.formats.opendss.elements.connected import Connected
from opfd.formats.opendss.elements.sources import sequence_matrix
from opfd.formats.opendss.syntax import ScriptError, unsupported
from opfd.formats.opendss.values import counted, flag, number, symmetric_matrix
from opfd.formats.text.findings import LARGEST
from opfd.grid.unbalanced import feeder
from opfd.solver.problem import TO

Matrices = tuple[Complexes, Floats]  # Ω in series, and S to earth, at the element's base frequency

_SEQUENCE = frozenset(("r1", "x1", "r0", "x0", "c1", "c0", "b1", "b0"))
_MATRIX = frozenset(("rmatrix", "xmatrix", "cmatrix"))
_CAPACITANCE = frozenset(("c1", "c0", "b1", "b0", "cmatrix"))
_KFT = 304.8

_per_metre = lru_cache(maxsize=1024)(per_metre)


@lru_cache(maxsize=1024)
def _from_sequence(phases: int, z1: complex, z0: complex, b1: float, b0: float) -> Matrices:
    return sequence_matrix(phases, z0, z1, z1), b1 * np.eye(phases) + (b0 - b1) / 3


class _Impedances(Element):
    """A line's impedances, given as sequence values or as matrices.

    A matrix replaces only its own part (R, X or C) of what the sequence values last gave.
    """

    r1, x1, r0, x0, c1, c0 = 0.058, 0.1206, 0.1784, 0.4047, 3.4, 1.6
    rg, xg, rho = 0.01805, 0.155081, 100.0
    basefreq = 60.0
    normamps = 0.0  # 0 means no rating
    metres = 0.0  # the unit of length in metres, or 0 if there is none
    phases = 3
    by_sequence = True
    matrices: Matrices

    @property
    def siemens_per_nf(self) -> float:
        return math.tau * self.basefreq * 1e-9

    def from_sequence(self) -> None:
        """Rebuild the matrices from the sequence values."""
        z1, z0, scale = complex(self.r1, self.x1), complex(self.r0, self.x0), self.siemens_per_nf
        self.matrices = _from_sequence(self.phases, z1, z0, scale * self.c1, scale * self.c0)

    def set_b1(self, value: str) -> None:
        self.c1 = 1e-6 * number(value) / self.siemens_per_nf

    def set_b0(self, value: str) -> None:
        self.c0 = 1e-6 * number(value) / self.siemens_per_nf

    def set_rmatrix(self, value: str) -> None:
        self.matrices = self._matrix(value) + 1j * self.matrices[0].imag, self.matrices[1]

    def set_xmatrix(self, value: str) -> None:
        self.matrices = self.matrices[0].real + 1j * self._matrix(value), self.matrices[1]

    def set_cmatrix(self, value: str) -> None:
        self.matrices = self.matrices[0], self.siemens_per_nf * self._matrix(value)

    def _matrix(self, value: str) -> Floats:
        if len(self.matrices[0]) != self.phases:
            self.from_sequence()
        self.circuit.work.spend("values", self.phases**2 // 4)
        return symmetric_matrix(value, self.phases)


class LineCode(_Impedances):
    PROPERTIES = """nphases r1 x1 r0 x0 c1 c0 units rmatrix xmatrix cmatrix basefreq normamps -emergamps -faultrate
        -pctperm -repair kron rg xg rho neutral b1 b0 -seasons -ratings -linetype like"""
    UNLIKE = "metres by_sequence"

    neutral = 3

    def __init__(self, circuit: Circuit, kind: str, name: str) -> None:
        super().__init__(circuit, kind, name)
        self.basefreq = circuit.hz
        self.from_sequence()

    def set_nphases(self, value: str) -> None:
        if (phases := counted(value)) != self.phases:
            self.phases = self.neutral = phases
            self.from_sequence()

    def set_units(self, value: str) -> None:
        self.metres = self.circuit.metres(value)

    def set_kron(self, value: str) -> None:
        if not flag(value) or self.by_sequence or not self.neutral:
            return
        if self.phases == 1 or not 0 < self.neutral <= self.phases:
            raise ScriptError(f"There is no neutral conductor {self.neutral} to take out.")
        kept = [k for k in range(self.phases) if k != self.neutral - 1]
        self.matrices = eliminate(self.matrices[0], kept), self.matrices[1][np.ix_(kept, kept)]
        self.phases, self.neutral = len(kept), 0

    def changed(self, name: str) -> None:
        if name in _MATRIX:
            self.by_sequence = False
        elif name in _SEQUENCE:
            self.by_sequence = True

    def edited(self) -> None:
        if self.by_sequence:
            self.from_sequence()


class Line(_Impedances, Connected):
    PROPERTIES = """bus1 bus2 linecode length phases r1 x1 r0 x0 c1 c0 rmatrix xmatrix cmatrix switch rg xg rho geometry
        units spacing wires earthmodel cncables tscables b1 b0 -seasons -ratings -linetype epsrmedium heightoffset
        -heightunit conductors normamps -emergamps -faultrate -pctperm -repair basefreq enabled like"""
    UNLIKE = "metres stretch code geometry own_geometry rg xg rho has_rho has_rating is_stale earth_model earth_hz"

    length = epsrmedium = 1.0
    heightoffset = 0.0
    stretch = 1.0  # the unit of `length` over the unit that the impedances are per
    code: LineCode | None = None
    geometry: LineGeometry | None = None
    own_geometry = False  # whether the geometry is made from the line's own spacing and wires
    is_stale = False  # whether sequence values have changed since the matrices were built
    has_capacitance = has_rho = has_rating = is_switch = False

    def __init__(self, circuit: Circuit, kind: str, name: str) -> None:
        super().__init__(circuit, kind, name)
        self.earth_model, self.earth_hz = circuit.earth_model, circuit.hz  # the frequency that xg was typed for
        self.from_sequence()

    def from_sequence(self) -> None:
        if self.phases == 1:
            self.r0, self.x0, self.c0 = self.r1, self.x1, self.c1
        super().from_sequence()
        self.is_stale = False

    def set_phases(self, value: str) -> None:
        if (phases := counted(value)) != self.phases:
            if self.geometry or not self.by_sequence:
                raise ScriptError(
                    f"Its line code, geometry or matrix has {self.phases} phases, which cannot be changed here."
                )
            self.phases = phases
            self.from_sequence()

    def set_linecode(self, value: str) -> None:
        code = self.code = self.circuit.find(LineCode, value)
        self.basefreq, self.rg, self.xg, self.rho = code.basefreq, code.rg, code.xg, code.rho
        self.phases, self.by_sequence, self.normamps, self.geometry = code.phases, code.by_sequence, code.normamps, None
        self.stretch = _ratio(self.metres, code.metres)
        if code.by_sequence:
            self.r1, self.x1, self.r0, self.x0, self.c1, self.c0 = code.r1, code.x1, code.r0, code.x0, code.c1, code.c0
            self.from_sequence()
        else:
            self.matrices = code.matrices

    def set_units(self, value: str) -> None:
        before, self.metres = self.metres, self.circuit.metres(value)
        self.stretch = (
            _ratio(self.metres, self.code.metres) if self.code else self.stretch * _ratio(self.metres, before)
        )

    def set_switch(self, value: str) -> None:
        self.is_switch = flag(value)
        if self.is_switch:
            self.r1 = self.x1 = self.r0 = self.x0 = self.c0 = 1.0
            self.c1, self.length, self.is_stale = 1.1, 0.001, True
            self.geometry, self.metres, self.stretch = None, 0.0, 1.0  # A later unit is still converted to its code's.

    def set_earthmodel(self, value: str) -> None:
        self.earth_model = self.circuit.choose(EARTH_MODELS, value, "carson")

    def set_geometry(self, value: str) -> None:
        self._hang(self.circuit.find(LineGeometry, value), own=False)

    def set_spacing(self, value: str) -> None:
        spacing, geometry = self.circuit.find(LineSpacing, value), LineGeometry(self.circuit, "line", self.name)
        geometry.resize(spacing.nconds)
        geometry.take(spacing)
        geometry.nphases, geometry.reduce = spacing.nphases, True
        self._hang(geometry, own=True)

    def _hang(self, geometry: LineGeometry, *, own: bool) -> None:
        """Give the line a geometry, which replaces its line code and sequence values."""
        self.geometry, self.own_geometry, self.code, self.by_sequence, self.is_stale = geometry, own, None, False, False
        self.phases = max(geometry.conductors, 1)
        if not self.has_rating:
            self.normamps = geometry.normamps
        if self.has_rho:
            geometry.rho = self.rho

    def set_wires(self, value: str, kind: type[WireData] | None = WireData) -> None:
        if not (self.geometry and self.own_geometry):
            raise ScriptError("Set the spacing first.")
        strung(self.circuit, self.geometry.wires, kind, value, self.phases)
        self.normamps = first.normamps if (first := self.geometry.wires[0]) else 0.0

    def set_cncables(self, value: str) -> None:
        self.set_wires(value, CNData)

    def set_tscables(self, value: str) -> None:
        self.set_wires(value, TSData)

    def set_conductors(self, value: str) -> None:
        self.set_wires(value, None)

    def set_like(self, value: str) -> None:
        if self.circuit.find(Line, value).geometry:
            raise ScriptError("OpenDSS does not copy a geometry or a spacing. Type it for this line.")
        super().set_like(value)

    def changed(self, name: str) -> None:
        if name in _SEQUENCE or name in _MATRIX:
            self.code, self.geometry, self.metres, self.stretch = None, None, 0.0, 1.0
            self.by_sequence = name in _SEQUENCE
            self.is_stale |= self.by_sequence
            self.has_capacitance |= name in _CAPACITANCE
        elif name in ("linecode", "xg", "rho"):
            self.earth_hz = self.basefreq
        elif name == "normamps":
            self.has_rating = True
        if name == "rho":
            self.has_rho = True
            if self.geometry:
                self.geometry.rho = self.rho

    def add_to(self, draft: Draft) -> None:
        if self.length < 0:
            raise ScriptError("Its length is negative.")
        if geometry := self.geometry:
            if self.heightoffset:
                raise unsupported("heightoffset", "Add it to the conductors' heights instead.")
            layout = geometry.layout()
            impedance, shunt = _per_metre(layout, self.circuit.hz, geometry.rho, self._model(geometry))
            shunt = shunt * (1.0 if layout.wires[0].screen else self.epsrmedium)
            length = self.length * (self.metres or 1.0)
        else:
            impedance, shunt = self._at_frequency()
            length = self.length * self.stretch
        if (count := self.phases) != len(impedance):
            raise ScriptError(f"It has {count} phases, but its geometry has since been changed to {len(impedance)}.")
        near = draft.end(self.bus(0), count, count, self.open_at(0))
        far = draft.end(self.bus(1), count, count, self.open_at(1))
        amps = self.normamps if 0 < self.normamps < LARGEST else math.inf
        if self.is_switch or self.opened:
            draft.switched.setdefault(self.id, TO)
        draft.add_line(
            feeder.Line(
                self.id, (near, far), impedance * length, shunt * np.complex128(1j * length), amps, self.enabled
            )
        )

    def _model(self, geometry: LineGeometry) -> str:
        """Return the earth model. A geometry keeps its first line's, and a spacing gets that of the line before it."""
        if self.own_geometry and geometry.rho == LineGeometry.rho:
            geometry.earth_model = self.circuit.last_earth_model
        geometry.earth_model = geometry.earth_model or self.earth_model
        self.circuit.last_earth_model = self.earth_model
        return geometry.earth_model

    def _at_frequency(self) -> Matrices:
        """Return the matrices per unit of length at the circuit's frequency."""
        if self.is_stale or len(self.matrices[0]) != self.phases:
            if not self.has_capacitance:  # the default is per 1000 ft
                self.c1, self.c0 = (c * _ratio(self.metres, _KFT) for c in (self.c1, self.c0))
            self.from_sequence()
        if self.basefreq == self.circuit.hz:
            return self.matrices
        # The earth return's part of every entry, rg + j xg, varies with the frequency differently from the rest.
        (impedance, shunt), factor = self.matrices, self.circuit.hz / self.basefreq
        less = self.xg * math.log(factor) / (2 * math.log(658.5 * math.sqrt(self.rho / self.earth_hz)))
        return impedance + self.rg * (factor - 1) + 1j * (impedance.imag * (factor - 1) - less * factor), shunt * factor


def _ratio(metres: float, other: float) -> float:
    """Return the ratio of two units of length, or 1 if either is not given."""
    return metres / other if metres and other else 1.0
