"""Loads."""

import math
from functools import lru_cache

from opfd.formats.opendss.draft import Draft, Moment
from opfd.formats.opendss.elements.connected import Connected
from opfd.formats.opendss.elements.shapes import KINDS, LoadShape, Shaped, actual_peak
from opfd.formats.opendss.syntax import Choice, ScriptError
from opfd.formats.opendss.values import counted
from opfd.grid.unbalanced import feeder
from opfd.grid.unbalanced.feeder import Connection, LoadModel

IMPEDANCE = LoadModel(2.0, 2.0, 2.0)

_STATUS = Choice("a status", variable="v", fixed="f", exempt="e")
_GIVEN_BY = {"kw": "kw", "kvar": "kvar", "kva": "kva", "xfkva": "xfkva", "allocationfactor": "xfkva"}
_GIVEN_BY |= dict.fromkeys(("kwh", "kwhdays", "cfactor"), "kwh")
_CUT_OFF_WIDTH = 0.02  # in pu; this far above its cut-off voltage, a ZIP load draws all but 10⁻⁸ of its power


def kvar_at(kw: float, pf: float) -> float:
    if not 0 < abs(pf) <= 1:
        raise ScriptError(f"Its pf is {pf:g}. It must be from -1 to 1, and not 0.")
    return kw * math.sqrt(1 - pf * pf) / pf


def pf_of(kw: float, kvar: float) -> float:
    return kw / math.hypot(kw, kvar) * (-1 if kw * kvar < 0 else 1)


@lru_cache(maxsize=1024)
def _ports(nodes: tuple[int, ...], phases: int, is_delta: bool) -> tuple[tuple[feeder.Pair, ...], bool]:
    """Return the two nodes of each phase, and whether any phase has the same node at both ends."""
    ports = tuple((nodes[k], nodes[(k + 1) % len(nodes)] if is_delta else nodes[-1]) for k in range(phases))
    return ports, any(first == second for first, second in ports)


@lru_cache(maxsize=1024)
def _power_and_current(low: float, least: float, most: float) -> tuple[LoadModel, LoadModel]:
    """Return the models of constant power and of constant current between these voltages."""
    return LoadModel(0.0, 0.0, 0.0, low, least, most), LoadModel(1.0, 1.0, 1.0, low, least, most)


class Customer(Connected, Shaped):
    """The base class of the elements that draw or inject power, in wye or in delta."""

    kv = 12.47
    delta = False
    status = "variable"
    vminpu, vmaxpu = 0.9, 1.1

    @property
    def terminals(self) -> int:
        return 1

    def set_conn(self, value: str) -> None:
        self.delta = self.circuit.is_delta(value, self.delta)

    def set_status(self, value: str) -> None:
        self.status = self.circuit.choose(_STATUS, value, "variable")

    def connection(self, draft: Draft, band: tuple[float, float]) -> Connection:
        """Return the element's bus, its ports and the rated voltage across each."""
        self.require_positive("kv", "vmaxpu")
        count = self.phases
        bus, nodes, _ = draft.end(self.bus(0), count, count if self.delta and count > 2 else count + 1)
        ports, is_shorted = _ports(nodes, count, self.delta)
        if self.enabled and is_shorted:
            self.circuit.warn("shorted_phase", "A phase begins and ends at one node, and so has no power, in", self.id)
        return Connection(bus, ports, self.kv / math.sqrt(3) if count in (2, 3) and not self.delta else self.kv, band)


class Load(Customer):
    PROPERTIES = """phases bus1 kv kw pf model yearly daily duty growth conn kvar rneut -xneut status -class vminpu
        vmaxpu -vminnorm -vminemerg xfkva allocationfactor kva -%mean -%stddev cvrwatts cvrvars kwh kwhdays cfactor
        cvrcurve -numcust zipv -%seriesrl -relweight vlowpu -puxharm -xrharm -spectrum basefreq enabled like"""
    UNLIKE = "kwh kwhdays cfactor has_pf"
    FALL_BACK_TO_DAILY = ("duty",)  # The first daily shape becomes the yearly one when it is set.

    kw, pf, kvar, kva = 10.0, 0.88, kvar_at(10.0, 0.88), 10 / 0.88
    xfkva, allocationfactor, kwh, kwhdays, cfactor = 0.0, 0.5, 0.0, 30.0, 4.0
    vlowpu, vminpu, vmaxpu = 0.5, 0.95, 1.05
    cvrwatts, cvrvars = 1.0, 2.0
    rneut = -1.0
    model = 1
    growth = cvrcurve = ""
    zipv: tuple[float, ...] = ()
    given_by = "kw"
    has_pf = False

    def set_model(self, value: str) -> None:
        self.model = counted(value, 8)

    def set_zipv(self, value: str) -> None:
        self.zipv = (*self.circuit.numbers(value), *[0.0] * 7)[:7]

    def changed(self, name: str) -> None:
        if name in ("pf", "kvar"):
            self.has_pf = name == "pf"
        elif name in KINDS:
            self.yearly = self.yearly or self.daily
            if (peak := actual_peak(self.circuit, getattr(self, name))) is not None:
                self.kw, self.kvar, self.given_by = peak.real, peak.imag, "kw" if self.has_pf else "kvar"
        if name in _GIVEN_BY:
            self.given_by = _GIVEN_BY[name]
            self.allocate()

    def allocate(self) -> None:
        """Compute the kW of a load that is given by xfkVA or by kWh."""
        if self.given_by == "xfkva" and self.xfkva > 0:
            self.kw = self.xfkva * self.allocationfactor * abs(self.pf)
        elif self.given_by == "kwh":
            self.kw = self.kwh / (24 * self.kwhdays) * self.cfactor
            self.kvar = kvar_at(self.kw, self.pf) if 0 < abs(self.pf) <= 1 else self.kvar

    @property
    def follows_pf(self) -> bool:
        """Whether the kvar follows from the pf. With an allocation factor but no xfkVA, it does only if pf is given."""
        return self.given_by != "kvar" and (self.given_by != "xfkva" or self.xfkva > 0 or self.has_pf)

    def edited(self) -> None:
        if self.given_by == "kvar":
            self.kva = math.hypot(self.kw, self.kvar)
            self.pf = pf_of(self.kw, self.kvar) if self.kva else self.pf
        elif self.follows_pf and 0 < abs(self.pf) <= 1:  # A later command may still correct a wrong pf.
            self.kw = self.kva * abs(self.pf) if self.given_by == "kva" else self.kw
            self.kvar = kvar_at(self.kw, self.pf)
            self.kva = math.hypot(self.kw, self.kvar)

    def add_to(self, draft: Draft) -> None:
        circuit, at, is_on = self.circuit, self.connection(draft, draft.band), self.is_on()
        typed = complex(self.kw, kvar_at(self.kw, self.pf) if self.follows_pf else self.kvar)
        is_yearly = draft.moment is not None and draft.moment.mode == "yearly"  # OpenDSS then exempts no load.
        kva = typed * (
            circuit.load_mult if self.status == "variable" or (self.status == "exempt" and is_yearly) else 1.0
        )
        if circuit.year:
            if self.growth:
                raise ScriptError("opfd does not follow a growth shape. Set year=0, and scale with loadmult.")
            kva *= math.pow(1 + circuit.growth_percent / 100, circuit.year - 1)
        if draft.moment and self.status != "fixed":
            kva = self._following(draft.moment, kva)
        for power, model in self._parts(kva, typed.imag, draft.band[0]):
            draft.loads.append(feeder.Load(self.id, at, power, model, is_on))
        if not self.delta and self.rneut >= 0 and at.ports[0][1]:
            message = (
                "As in OpenDSS, a load's rneut does not earth its neutral. Add a Reactor for that. This applies to"
            )
            circuit.warn("opendss_quirk", message, self.id)

    def _following(self, moment: Moment, kva: complex) -> complex:
        """Return the power at this moment of a load that draws `kva` without its shape."""
        if self.cvrcurve and self.model == 4 and moment.mode == "yearly":
            self.circuit.warn("ignored_shape", "opfd ignores cvrcurve, and keeps cvrwatts and cvrvars for", self.id)
        if (shape := self.shape(LoadShape, moment)) is None:
            return kva
        value = shape.at(moment.hour)
        if not shape.useactual:
            return complex(kva.real * value.real, kva.imag * value.imag)
        return complex(value.real, kvar_at(value.real, self.pf)) if self.has_pf and not value.imag else value

    def _parts(self, kva: complex, typed_kvar: float, v_min: float) -> list[tuple[complex, LoadModel]]:
        """Split the load into parts, each with its power and voltage dependence, as its OpenDSS model requires."""
        low = max(self.vlowpu, 0.0)
        least = max(self.vminpu, low)
        most = max(self.vmaxpu, least)
        power, current = _power_and_current(low, least, most)
        match self.model:
            case 1:
                return [(kva, power)]
            case 2:
                return [(kva, IMPEDANCE)]
            case 3:
                return [(kva, power._replace(q_exponent=2.0))]
            case 4:
                if max(abs(self.cvrwatts), abs(self.cvrvars)) > 50:
                    raise ScriptError("cvrwatts and cvrvars are exponents, and must be from -50 to 50.")
                return [(kva, power._replace(p_exponent=self.cvrwatts, q_exponent=self.cvrvars))]
            case 5:
                return [(kva, current)]
            case 6 | 7:  # No multiplier changes the kvar of these models.
                reactive = IMPEDANCE if self.model == 7 else LoadModel(0.0, 0.0, 2.0, least, least, most)
                return [(complex(kva.real), power._replace(low=0.0)), (1j * typed_kvar, reactive)]
        if not self.zipv:
            raise ScriptError("Model 8 needs zipv.")
        if self.zipv[6] > 0 and self.zipv[6] > v_min - _CUT_OFF_WIDTH:
            self.circuit.warn("ignored_cut_off", "opfd ignores the cut-off voltage in zipv for", self.id)
        shares = (complex(kva.real * self.zipv[k], kva.imag * self.zipv[k + 3]) for k in range(3))
        return list(zip(shares, (IMPEDANCE, current, power), strict=True))
