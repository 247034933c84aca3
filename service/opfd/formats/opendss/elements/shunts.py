"""Capacitors, reactors and faults: impedances in series, to earth or in delta. The feeder has them as lines."""

import math

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.formats.opendss.circuit import Circuit
from opfd.formats.opendss.draft import Draft
from opfd.formats.opendss.elements.connected import Earthed
from opfd.formats.opendss.elements.sources import sequence_matrix
from opfd.formats.opendss.syntax import ScriptError
from opfd.formats.opendss.values import complex_number, counted, number, symmetric_matrix
from opfd.grid.banks import Bank
from opfd.grid.unbalanced.feeder import End, Line

_REST = "-normamps -emergamps -faultrate -pctperm -repair basefreq enabled like"
_MOST_STEPS = 100
_CLOSED_DELTA = (
    "With phases after conn=delta, the delta is closed, as in EPRI's OpenDSS. DSS C-API leaves it open. Type phases "
    "first. This applies to"
)
_OPEN_DELTA = (
    "A change of phases after conn=delta leaves the delta open, as in EPRI's OpenDSS. DSS C-API may close it. Type "
    "phases first. This applies to"
)


class _Impedance(Earthed):
    """The base class of capacitors, reactors and faults."""

    kv = 12.47
    delta = typed_as_delta = False
    is_open_delta = False  # whether `phases` has changed since `conn=delta`
    has_late_phases = False  # whether `phases` has been set at all since `conn=delta`

    @property
    def _loose_end(self) -> str:
        """The bus that OpenDSS makes up for the second terminal when a delta becomes a wye."""
        return f"{self.name}_2"

    def set_bus2(self, value: str) -> None:
        """Set the second terminal. A star point at the first terminal's own bus lasts only until the next `bus1`."""
        self.buses[1] = value
        self.has_bus2 |= value.partition(".")[0] != self.bus(0).partition(".")[0]

    def set_conn(self, value: str) -> None:
        self.delta = self.circuit.is_delta(value, self.delta)
        if self.typed_as_delta and not self.delta:
            self.buses[1] = self._loose_end
        self.typed_as_delta, self.is_open_delta, self.has_late_phases = self.delta, False, False

    def set_phases(self, value: str) -> None:
        before = self.phases
        super().set_phases(value)
        self.is_open_delta |= self.delta and self.phases != before
        self.has_late_phases = self.delta

    def ohm_of(self, kvar: float) -> float:
        """Return the reactance of each phase that gives this total kvar at the rated voltage."""
        self.require_positive("kv")
        return 1e3 * self.kv**2 / (3 if self.phases in (2, 3) and not self.delta else 1) * self.phases / kvar

    def add_line(self, draft: Draft, impedance: Complexes, *, in_service: bool = True, listed: bool = False) -> None:
        """Add the element as a line: between the phases if it is in delta, and otherwise between its terminals."""
        count = self.phases
        if len(impedance) != count:
            raise ScriptError(f"It has {count} phases, and a matrix for {len(impedance)}. Set the phases first.")
        if self.delta:
            bus, nodes, _ = draft.end(self.bus(0), count, count + (count < 3 or self.is_open_delta))
            if self.has_late_phases and count > 2:
                self.circuit.warn("engines_differ", _OPEN_DELTA if self.is_open_delta else _CLOSED_DELTA, self.id)
            ends = End(bus, nodes[:count]), End(bus, (*nodes[1:], nodes[0])[:count])
            in_service &= self.is_on()
        else:
            if self.bus(1) == self._loose_end and not self.has_bus2:
                message = (
                    "As in OpenDSS, conn=wye after delta leaves the star point open. Type bus1 after conn. This "
                    "applies to"
                )
                self.circuit.warn("opendss_quirk", message, self.id)
            near, far = (draft.end(self.bus(k), count, count, self.open_at(k)) for k in (0, 1))
            ends = near, far
        listed &= ends[0].bus != ends[1].bus
        draft.add_line(Line(self.id, ends, impedance, in_service=in_service and self.enabled, is_listed=listed))


class Capacitor(_Impedance):
    """A capacitor bank whose steps are in parallel. Each step is a capacitance in series with a filter, r + j xl."""

    PROPERTIES = f"bus1 bus2 phases kvar kv conn cmatrix cuf r xl harm numsteps states {_REST}"
    UNLIKE = "has_bus2 typed_as_delta"

    given_by = "kvar"
    cmatrix: Floats

    def __init__(self, circuit: Circuit, kind: str, name: str) -> None:
        super().__init__(circuit, kind, name)
        self.kvar, self.cuf, self.r, self.xl, self.harm, self.states = [1200.0], [0.0], [0.0], [0.0], [0.0], [1.0]

    def _by_step(self, value: str, before: list[float]) -> list[float]:
        """Read an array with a value for each step. Only `kvar` may leave some out, which keep their old values."""
        typed = self.circuit.numbers(value)[: len(before)]
        if len(typed) < len(before) and before is not self.kvar:
            raise ScriptError(f"It needs a value for each of the {len(before)} steps.")
        return typed + before[len(typed) :]

    def set_kvar(self, value: str) -> None:
        self.kvar, self.given_by = self._by_step(value, self.kvar), "kvar"

    def set_cuf(self, value: str) -> None:
        self.cuf, self.given_by = self._by_step(value, self.cuf), "cuf"

    def set_cmatrix(self, value: str) -> None:
        self.cmatrix, self.given_by = symmetric_matrix(value, self.phases), "cmatrix"

    def set_r(self, value: str) -> None:
        self.r = self._by_step(value, self.r)

    def set_xl(self, value: str) -> None:
        self.xl, self.harm = self._by_step(value, self.xl), [0.0] * len(self.xl)
        self.r = [r or abs(xl) / 1000 for r, xl in zip(self.r, self.xl, strict=True)]

    def set_harm(self, value: str) -> None:
        self.harm = self._by_step(value, self.harm)

    def set_states(self, value: str) -> None:
        self.states = self._by_step(value, self.states)

    def set_numsteps(self, value: str) -> None:
        """Set the number of steps. A bank given in kvar is divided among them, and one given in µF is repeated."""
        steps = counted(value, _MOST_STEPS)
        if steps != len(self.states) > 1:
            raise ScriptError(f"It has {len(self.states)} steps already.")
        if len(self.states) == 1:
            split = steps if self.given_by == "kvar" else 1
            self.kvar, self.r, self.xl = (
                [self.kvar[0] / split] * steps,
                [self.r[0] * split] * steps,
                [self.xl[0] * split] * steps,
            )
            self.cuf, self.harm, self.states = self.cuf * steps, self.harm * steps, [1.0] * steps

    def total_kvar(self) -> float:
        """Return the rating of all steps together. As in OpenDSS, it is 0 for a cmatrix and per phase for µF."""
        if self.given_by == "cuf":
            kv_squared = self.kv**2 / (3 if self.phases in (2, 3) and not self.delta else 1)
            return 1e-3 * math.tau * self.basefreq * sum(self.cuf) * kv_squared
        return sum(self.kvar) if self.given_by == "kvar" else 0.0

    def add_to(self, draft: Draft) -> None:
        impedance = self.impedance([step for step, state in enumerate(self.states) if state == 1])
        unit = np.eye(self.phases, dtype=np.complex128)
        self.add_line(draft, unit if impedance is None else impedance, in_service=impedance is not None)
        if len(self.states) > 1 and self.enabled:
            self._add_steps(draft)

    def _add_steps(self, draft: Draft) -> None:
        """Record its steps for a conversion. In delta they are never equal, because of how OpenDSS adds them."""
        steps, row = len(self.states), len(draft.lines) - 1
        is_even = len(set(zip(self.cuf, self.r, self.xl, self.harm, strict=True))) == 1 and self.given_by != "cmatrix"
        if is_even and not self.delta and self.kv > 0 and (whole := self.impedance(list(range(steps)))) is not None:
            draft.banks.append(Bank(self.id, self.states.count(1), steps, row=row, admittance=1 / whole.item(0)))
        else:
            draft.uneven_banks.append(self.id)

    def impedance(self, on: list[int]) -> Complexes | None:
        """Return the bank's impedance while these steps are on, or None if it then carries no current."""
        factor, unit = self.circuit.hz / self.basefreq, np.eye(self.phases, dtype=np.complex128)
        per_uf = 1e-6 * math.tau * self.basefreq
        if self.given_by == "cmatrix":
            if self.delta or any(self.r + self.xl + self.harm):
                raise ScriptError("opfd takes a cmatrix only in wye and without a filter.")
            impedance = np.linalg.inv(1j * per_uf * factor * max(len(on), 1) * self.cmatrix).astype(np.complex128)
            return impedance if on else None
        admittance = 0j
        if (self.delta and len(on) > 1) or (self.given_by == "kvar" and len(set(self.kvar)) > 1):
            message = (
                "As in OpenDSS, each step has the first step's kvar, and in delta a step is counted again with every "
                "later one. This applies to"
            )
            self.circuit.warn("opendss_quirk", message, self.id)
        for position, step in enumerate(on):
            siemens = per_uf * self.cuf[step] if self.given_by == "cuf" else self.kvar[0] / self.ohm_of(1.0)
            if siemens:
                xl = 1 / (siemens * self.harm[step] ** 2) if self.harm[step] else self.xl[step]
                r = self.r[step] or (xl / 1000 if self.harm[step] else 0.0)
                if self.delta and (r or xl) and (self.phases != 3 or self.is_open_delta or len(on) > 1):
                    raise ScriptError("opfd takes a filter in delta only with one step and three phases, typed first.")
                in_series = complex(r, xl * factor) * (3 if self.delta else 1)  # the filter is outside a delta
                admittance += (len(on) - position if self.delta else 1) / (in_series - 1j / (siemens * factor))
        return unit / admittance if admittance else None


class Reactor(_Impedance):
    PROPERTIES = f"bus1 bus2 phases kvar kv conn rmatrix xmatrix parallel r x rp z1 z2 z0 z rcurve lcurve lmh {_REST}"
    UNLIKE = "has_bus2 typed_as_delta"

    kvar, r, x, rp = 100.0, 0.0, 0.0, 0.0
    parallel = False
    given_by = "kvar"
    rmatrix: Floats | None = None
    xmatrix: Floats | None = None
    z1 = 0j
    z2: complex | None = None
    z0: complex | None = None

    def set_rmatrix(self, value: str) -> None:
        self.rmatrix, self.given_by = symmetric_matrix(value, self.phases), "matrix"

    def set_xmatrix(self, value: str) -> None:
        self.xmatrix, self.given_by = symmetric_matrix(value, self.phases), "matrix"

    def set_z1(self, value: str) -> None:
        self.z1, self.given_by = complex_number(value), "sequence"

    def set_z2(self, value: str) -> None:
        self.z2 = complex_number(value)

    def set_z0(self, value: str) -> None:
        self.z0 = complex_number(value)

    def set_z(self, value: str) -> None:
        z = complex_number(value)
        self.r, self.x = z.real, z.imag

    def set_lmh(self, value: str) -> None:
        self.x = 1e-3 * number(value) * math.tau * self.basefreq

    def set_rcurve(self, value: str) -> None:
        raise ScriptError("opfd does not model a reactor that changes with the frequency. Type its r and x.")

    set_lcurve = set_rcurve

    def changed(self, name: str) -> None:
        if name in ("kvar", "x", "z", "lmh"):
            self.given_by = "kvar" if name == "kvar" else "ohm"

    def add_to(self, draft: Draft) -> None:
        factor = self.circuit.hz / self.basefreq
        if self.given_by in ("kvar", "ohm"):
            z = complex(self.r, factor * (self.ohm_of(self.kvar) if self.given_by == "kvar" else self.x))
            impedance = (z / (1 + z / self.rp) if self.rp else z) * np.eye(self.phases, dtype=np.complex128)
        elif self.delta:
            raise ScriptError("opfd takes a reactor in delta only by kvar, or by r and x.")
        elif self.given_by == "sequence":
            z0, z2 = (self.z1 if z is None else z for z in (self.z0, self.z2))
            if self.phases != 3:
                raise ScriptError("z1, z2 and z0 need three phases. Type z instead.")
            impedance = sequence_matrix(3, z0, self.z1, z2)
            impedance.imag *= factor
        elif self.rmatrix is None or self.xmatrix is None:
            raise ScriptError("It needs both rmatrix and xmatrix.")
        elif self.parallel:
            admittance = np.linalg.inv(self.rmatrix) + np.linalg.inv(1j * factor * self.xmatrix)
            impedance = np.linalg.inv(admittance).astype(np.complex128)
        else:
            impedance = np.asarray(self.rmatrix + 1j * factor * self.xmatrix, np.complex128)
        self.add_line(draft, impedance, listed=True)


class Fault(_Impedance):
    PROPERTIES = f"bus1 bus2 phases r -%stddev gmatrix ontime -temporary -minamps {_REST}"
    UNLIKE = "has_bus2 typed_as_delta"

    phases = 1
    r, ontime = 1e-4, 0.0
    gmatrix: Floats | None = None

    def set_bus1(self, value: str) -> None:
        if 0 in self.buses or not self.has_bus2:
            self.buses[1] = value.partition(".")[0] + ".0.0.0"
        self.buses[0] = value

    set_bus2 = Earthed.set_bus2

    def set_gmatrix(self, value: str) -> None:
        self.gmatrix = symmetric_matrix(value, self.phases)

    def add_to(self, draft: Draft) -> None:
        resistance = self.r * np.eye(self.phases) if self.gmatrix is None else np.linalg.inv(self.gmatrix)
        self.add_line(draft, resistance.astype(np.complex128), in_service=self.ontime <= 0)
