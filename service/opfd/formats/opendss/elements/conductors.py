"""Wires, cables, and where they are on a pole or in a trench."""

import math

from opfd.formats.opendss.circuit import Circuit, Element
from opfd.formats.opendss.elements.carson import Layout, Screen, Wire
from opfd.formats.opendss.syntax import ScriptError, unsupported, words_of
from opfd.formats.opendss.values import counted, number
from opfd.wording import clipped

_WIRE = "rdc rac runits gmrac gmrunits radius radunits normamps emergamps diam -seasons -ratings capradius like"
_CABLE = f"epsr inslayer diains diacable {_WIRE}"
_ROUND = 0.7788  # a solid wire's geometric mean radius over its radius
_AC_OVER_DC = 1.02
_COPPER_OHM_M = 2.3718e-8
_FOOT = 0.3048


class WireData(Element):
    """A bare wire. A value that is not given is negative, until it is derived from a related one, as rac from rdc."""

    PROPERTIES = _WIRE

    rdc = rac = gmrac = radius = capradius = normamps = emergamps = -1.0
    r_metres = gmr_metres = radius_metres = 0.0

    def set_runits(self, value: str) -> None:
        self.r_metres = self.circuit.metres(value)

    def set_gmrunits(self, value: str) -> None:
        self.gmr_metres = self.circuit.metres(value)
        self.radius_metres = self.radius_metres or self.gmr_metres

    def set_radunits(self, value: str) -> None:
        self.radius_metres = self.circuit.metres(value)
        self.gmr_metres = self.gmr_metres or self.radius_metres

    def set_diam(self, value: str) -> None:
        self.radius = number(value) / 2

    def changed(self, name: str) -> None:
        if name == "rdc" and self.rac < 0:
            self.rac = self.rdc * _AC_OVER_DC
        elif name == "rac" and self.rdc < 0:
            self.rdc = self.rac / _AC_OVER_DC
        elif name == "gmrac" and self.radius < 0:
            self.radius = self.gmrac / _ROUND
        elif name in ("radius", "diam"):
            self.gmrac = _ROUND * self.radius if self.gmrac < 0 else self.gmrac
            self.capradius = self.radius if self.capradius < 0 else self.capradius
        elif name == "emergamps" and self.normamps < 0:
            self.normamps = self.emergamps / 1.5

    def wire(self) -> Wire:
        """Return the conductor's data in SI units. Raises ScriptError if a value is missing."""
        try:
            if min(self.rac, self.rdc) < 0:
                raise ScriptError("rac or rdc must be given, and at least 0.")
            self.require_positive("gmrac", "radius")
            per, radius = self.r_metres or 1.0, self.capradius if self.capradius > 0 else self.radius
            gmr, size = self.gmrac * (self.gmr_metres or 1.0), self.radius_metres or 1.0
            return Wire(self.rac / per, self.rdc / per, gmr, radius * size, self.screen(size))
        except ScriptError as error:
            raise ScriptError(f"In {clipped(self.id)}, {error}") from None

    def screen(self, size: float) -> Screen | None:
        """Return a cable's screen, or None for a bare wire. `size` is the unit of the radii, in metres."""
        return None


class _Cable(WireData):
    PROPERTIES = _CABLE

    epsr = 2.3
    inslayer = diains = diacable = -1.0

    def farad(self) -> float:
        """Return the capacitance of the insulation per metre, in units of 2π ε₀."""
        if not 0 < 2 * self.inslayer < self.diains:
            raise ScriptError("inslayer must be above 0, and below half of diains.")
        return self.epsr / math.log(self.diains / (self.diains - 2 * self.inslayer))


class CNData(_Cable):
    """A cable with a concentric neutral of k strands."""

    PROPERTIES = f"k diastrand gmrstrand rstrand semiconlayer {_CABLE}"

    k = 2
    semiconlayer = True
    diastrand = gmrstrand = rstrand = -1.0

    def changed(self, name: str) -> None:
        super().changed(name)
        if name == "diastrand" and self.gmrstrand <= 0:
            self.gmrstrand = _ROUND * self.diastrand / 2

    def screen(self, size: float) -> Screen:
        self.require_positive("k", "diastrand", "gmrstrand", "rstrand", "diacable")
        radius, strand = size * (self.diacable - self.diastrand) / 2, self.gmrstrand * (self.gmr_metres or 1.0)
        gmr = radius * math.pow(self.k * strand / radius, 1 / self.k)
        farad = self.farad()
        if not self.semiconlayer:  # The field then reaches from the core to the strands themselves.
            core, strands = size * (self.diains / 2 - self.inslayer), size * self.k * self.diastrand / 2
            farad = self.epsr / (math.log(radius / core) - math.log(strands / radius) / self.k)
        return Screen(self.rstrand / (self.r_metres or 1.0) / self.k, gmr, radius, self.k, farad)


class TSData(_Cable):
    """A cable with a tape shield."""

    PROPERTIES = f"diashield tapelayer tapelap {_CABLE}"

    diashield = tapelayer = -1.0
    tapelap = 20.0

    def screen(self, size: float) -> Screen:
        self.require_positive("diashield", "tapelayer")
        section = self.diashield * self.tapelayer * size**2 * math.sqrt(50 / (100 - self.tapelap))
        radius = size * (self.diashield - self.tapelayer) / 2
        return Screen(0.3183 * _COPPER_OHM_M / section, radius, radius, 0, self.farad())


class LineSpacing(Element):
    PROPERTIES = "nconds nphases x h units detailed -eqdistphph -eqdistphn -avgphaseheight -avgneutralheight like"

    nconds = nphases = 3
    detailed = True
    metres = _FOOT
    x: tuple[float, ...] = ()
    h: tuple[float, ...] = ()

    def set_nconds(self, value: str) -> None:
        self.nconds, self.metres = counted(value), _FOOT

    def set_nphases(self, value: str) -> None:
        self.nphases = counted(value)

    def set_x(self, value: str) -> None:
        self.x = tuple(self.circuit.numbers(value)[: self.nconds])

    def set_h(self, value: str) -> None:
        self.h = tuple(self.circuit.numbers(value)[: self.nconds])

    def set_units(self, value: str) -> None:
        self.metres = self.circuit.metres(value) or 1.0

    def places(self) -> tuple[list[float], list[float]]:
        """Return the horizontal position and the height of each conductor."""
        if not self.detailed:
            raise unsupported(f"In {clipped(self.id)}, detailed=no", "Give the conductors' places as x and h.")
        padding = [0.0] * self.nconds
        return [*self.x, *padding][: self.nconds], [*self.h, *padding][: self.nconds]


def _conductor(circuit: Circuit, kind: type[WireData] | None, name: str) -> WireData:
    """Return the wire or cable of this name. Without a `kind`, the name begins with its class."""
    if name == "none" and not (kind and name in circuit.elements[kind.KIND]):
        raise unsupported("A place without a conductor", "Use a spacing that has only the places in use.")
    if kind is None:
        prefix, _, name = name.partition(".")
        if (kind := next((one for one in (WireData, CNData, TSData) if prefix == one.KIND), None)) is None:
            raise ScriptError("Name each conductor as wiredata.name, cndata.name or tsdata.name.")
    return circuit.find(kind, name)


def strung(
    circuit: Circuit, wires: list[WireData | None], kind: type[WireData] | None, names: str, phases: int
) -> None:
    """Put the named wires in their places. Bare ones that follow cables are the neutrals."""
    found = [_conductor(circuit, kind, name) for name in words_of(names)[: len(wires) + 1]]
    after_cables = kind is WireData and len(found) < len(wires) and any(isinstance(one, _Cable) for one in wires)
    first = phases if after_cables else 0
    if first + len(found) > len(wires) or (kind is WireData and first + len(found) < len(wires)):
        raise ScriptError(
            f"There are {max(len(wires) - first, 0)} places for these conductors. Set nconds or the spacing first."
        )
    wires[first : first + len(found)] = found


class LineGeometry(Element):
    PROPERTIES = """nconds nphases cond wire x h units normamps -emergamps reduce spacing wires cncable tscable cncables
        tscables -seasons -ratings -linetype conductors like"""
    UNLIKE = "rho"

    nphases = active = 0
    normamps = 0.0
    reduce = False
    rho = 100.0  # the last value that a line with this geometry has set
    last_metres = _FOOT
    earth_model = ""  # the model that its impedances have been computed with, if any

    def __init__(self, circuit: Circuit, kind: str, name: str) -> None:
        super().__init__(circuit, kind, name)
        self.resize(0)

    def resize(self, count: int) -> None:
        self.wires: list[WireData | None] = [None] * count
        self.x, self.h, self.metres = [0.0] * count, [0.0] * count, [0.0] * count
        self.active, self.last_metres = 0, _FOOT

    def _active(self) -> int:
        if not self.wires:
            raise ScriptError("Set nconds first.")
        return self.active

    def set_nconds(self, value: str) -> None:
        self.resize(counted(value))

    def set_nphases(self, value: str) -> None:
        self.nphases = counted(value)

    def set_cond(self, value: str) -> None:
        self._active()
        self.active = counted(value, len(self.wires)) - 1
        self.metres[self.active] = self.metres[self.active] or self.last_metres

    def set_x(self, value: str) -> None:
        self.x[self._active()] = number(value)

    def set_h(self, value: str) -> None:
        self.h[self._active()] = number(value)

    def set_units(self, value: str) -> None:
        self.metres[self._active()] = self.last_metres = self.circuit.metres(value) or 1.0

    def set_spacing(self, value: str) -> None:
        spacing = self.circuit.find(LineSpacing, value)
        if spacing.nconds != len(self.wires):
            raise ScriptError(f"It has {spacing.nconds} conductors, but nconds is {len(self.wires)}.")
        self.take(spacing)

    def take(self, spacing: LineSpacing) -> None:
        """Copy the conductors' positions from a spacing."""
        (self.x, self.h), self.last_metres = spacing.places(), spacing.metres
        self.metres = [spacing.metres] * spacing.nconds

    def set_wire(self, value: str) -> None:
        self.wires[self._active()] = self.circuit.find(WireData, value)

    def set_cncable(self, value: str) -> None:
        self.wires[self._active()] = self.circuit.find(CNData, value)

    def set_tscable(self, value: str) -> None:
        self.wires[self._active()] = self.circuit.find(TSData, value)

    def set_wires(self, value: str) -> None:
        strung(self.circuit, self.wires, WireData, value, self.nphases)

    def set_cncables(self, value: str) -> None:
        strung(self.circuit, self.wires, CNData, value, self.nphases)

    def set_tscables(self, value: str) -> None:
        strung(self.circuit, self.wires, TSData, value, self.nphases)

    def set_conductors(self, value: str) -> None:
        strung(self.circuit, self.wires, None, value, self.nphases)

    def changed(self, name: str) -> None:
        if name not in ("nphases", "cond", "normamps", "emergamps"):
            # OpenDSS computes a copy's matrices at once, with the earth model that it used last.
            self.earth_model = self.circuit.last_earth_model if name == "like" else ""
        is_strung = name.startswith(("wire", "cncable", "tscable", "conductors"))
        if is_strung and not self.normamps and self.wires and self.wires[0]:
            self.normamps = max(self.wires[0].normamps, 0.0)

    @property
    def conductors(self) -> int:
        """The number of conductors of a line with this geometry."""
        return min(self.nphases, len(self.wires)) if self.reduce else len(self.wires)

    def layout(self) -> Layout:
        if not self.conductors or None in self.wires:
            raise ScriptError(f"In {clipped(self.id)}, nconds, nphases or a conductor's wire is missing.")
        wires = tuple(one.wire() for one in self.wires if one)
        if len({wire.screen is None for wire in wires[: self.nphases]}) > 1:
            raise ScriptError(f"In {clipped(self.id)}, the phases are neither all wires nor all cables.")
        x, h = (tuple(v * (m or 1.0) for v, m in zip(along, self.metres, strict=True)) for along in (self.x, self.h))
        return Layout(wires, x, h, self.nphases, self.conductors)
