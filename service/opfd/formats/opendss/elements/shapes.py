"""Shapes, which give a multiplier, a power or a temperature for each time.

A shape's values are read only when they are first needed, so the files of a shape that is not followed may be missing.
"""

import math
from bisect import bisect_right
from itertools import pairwise
from typing import ClassVar, NamedTuple, TypeVar

from opfd.formats.opendss.circuit import Circuit, Element
from opfd.formats.opendss.draft import Moment
from opfd.formats.opendss.syntax import ScriptError
from opfd.formats.opendss.values import flag, number
from opfd.wording import clipped

SomeShape = TypeVar("SomeShape", bound="_Shape")

KINDS = ("daily", "yearly", "duty")
# The hourly multipliers of OpenDSS's built-in `LoadShape.default`.
DEFAULT_DAY = (
    ".677 .6256 .6087 .5833 .58028 .6025 .657 .7477 .832 .88 .94 .989 "
    ".985 .98 .9898 .999 1 .958 .936 .913 .876 .876 .828 .756"
)

_SAME_HOUR = 1e-5
_MOST_BASES = 100  # how many normalisations of one shape are remembered
_NO_NPTS = "OpenDSS ignores the values of a shape that has no npts before them, while opfd follows them. See"
_TOO_FEW = (
    "These shapes have fewer values than their npts. As in OpenDSS, a file then repeats, and a list goes on with 0"
)
_SKIPPED = (
    "The periods are longer than the intervals of these shapes. As in OpenDSS, the values in between are skipped, so "
    "a peak may be missed. Use a shorter step_s for"
)


class Column(NamedTuple):
    """An array of a shape as the script gives it."""

    text: str
    folder: str  # that a file name in the text is relative to
    npts: int  # when the array was given
    part: slice = slice(None)  # which of the numbers belong to it, since a binary file alternates hours and values
    bases: tuple[str, ...] = ()  # what each `action=normalize` has divided it by; 0 stands for its peak


class _Shape(Element):
    """Values at a fixed interval, of which the first is for the end of the first interval, or at given hours."""

    npts = 0
    interval = 1.0  # in hours; 0 if the shape has `hours`
    interpolation = "avg"
    values: Column | None = None
    hours: Column | None = None

    def __init__(self, circuit: Circuit, kind: str, name: str) -> None:
        super().__init__(circuit, kind, name)
        self._read: dict[str, list[float]] = {}  # the numbers of the columns that have been needed, by attribute

    def edited(self) -> None:
        self._read = {}

    def _column(self, text: str) -> Column:
        return Column(text, self.circuit.folder, self.npts)

    def set_hour(self, value: str) -> None:
        self.hours, self.interval = self._column(value), 0.0

    def set_minterval(self, value: str) -> None:
        self.interval = number(value) / 60

    def set_sinterval(self, value: str) -> None:
        self.interval = number(value) / 3600

    def set_csvfile(self, value: str) -> None:
        """Take the values from a CSV file. If the interval is 0, the first column has the hours."""
        self.values = self._column(f'file="{value}" column={1 if self.interval else 2}')
        self.hours = self._column(f'file="{value}"')

    def set_sngfile(self, value: str, kind: str = "sngfile") -> None:
        """Take the values from a binary file. If the interval is 0, each value comes after its hour."""
        self.values = whole = self._column(f'{kind}="{value}"')
        if not self.interval:
            self.hours, self.values = (whole._replace(part=slice(first, None, 2)) for first in (0, 1))

    def set_dblfile(self, value: str) -> None:
        self.set_sngfile(value, "dblfile")

    def _numbers(self, name: str) -> list[float]:
        """Return the numbers of the column in this attribute, up to `npts` of them."""
        if name not in self._read:
            column: Column | None = getattr(self, name)
            found = self.circuit.numbers(column.text, column.folder)[column.part][: self.npts or None] if column else []
            for base in column.bases if column else ():
                divisor = max(number(base), 0.0) or max(map(abs, found), default=0.0) or 1.0
                self.circuit.work.spend("values", len(found))
                found = [value / divisor for value in found]
            self._read[name] = found
        return self._read[name]

    def check(self, moment: Moment) -> None:
        """Read the shape, and warn about what may surprise. Raises ScriptError if it cannot be followed."""
        if self.values is None or not (values := self._numbers("values")):
            raise ScriptError("It has no values.")
        if self.interval < 0:
            raise ScriptError("Its interval is negative.")
        spacing = self.interval
        if not self.interval and len(values) > 1:
            hours = self._numbers("hours")[: len(values)]
            if len(hours) < len(values) or hours[0] < 0 or hours[-1] <= 0 or hours != sorted(hours):
                raise ScriptError("It has no interval, so it needs an hour for each value, in rising order from 0 on.")
            spacing = min((b - a for a, b in pairwise(hours) if b > a), default=math.inf)
        if not self.values.npts:
            self.circuit.warn("shape_approximated", _NO_NPTS, self.id)
        elif len(values) < self.npts:
            self.circuit.warn("opendss_quirk", _TOO_FEW, self.id)
        if spacing < moment.step_h - _SAME_HOUR and min(values) < max(values):
            self.circuit.warn("shape_approximated", _SKIPPED, self.id)

    def _at(self, name: str, hour: float) -> float:
        """Return the value of a column at this hour. A shape repeats after its last point."""
        assert self.values
        values, count = self._numbers(name), len(self._numbers("values"))
        if self.interval and "=" not in self.values.text:
            count = max(count, self.npts)

        def point(at: int) -> float:
            return values[at % count] if at % count < len(values) else 0.0

        is_stepped = self.interpolation.startswith("e")
        if count == 1:
            return point(0)
        if self.interval:
            return point((math.floor if is_stepped else round)(hour / self.interval) - 1)
        hours = self._numbers("hours")
        hour = hour % hours[count - 1] if hour > hours[count - 1] else hour
        after = bisect_right(hours, hour + _SAME_HOUR, hi=count)
        since = hours[after - 1] if after else 0.0  # Before the first point comes the last one, at hour 0.
        if is_stepped or hour - since < _SAME_HOUR or after == count:
            return point(after - 1)
        return point(after - 1) + (point(after) - point(after - 1)) * (hour - since) / (hours[after] - since)


class TShape(_Shape):
    """The temperature of a PV system's panels."""

    PROPERTIES = "npts interval temp hour -mean -stddev csvfile sngfile dblfile sinterval minterval -action like"

    def set_temp(self, value: str) -> None:
        self.values = self._column(value)

    def at(self, hour: float) -> float:
        return self._at("values", hour)


class LoadShape(_Shape):
    """Multipliers for P and Q, or with `useactual` the kW and kvar themselves."""

    PROPERTIES = """npts interval mult hour -mean -stddev csvfile sngfile dblfile action qmult useactual -pmax -qmax
        sinterval minterval pbase qbase pmult pqcsvfile -memorymapping -mode interpolation like"""

    useactual = False
    pbase = qbase = "0"
    q_values: Column | None = None
    _peak: complex | None = None

    def set_mult(self, value: str) -> None:
        self.values = self._column(value)

    set_pmult = set_mult

    def set_qmult(self, value: str) -> None:
        self.q_values = self._column(value)

    def set_pqcsvfile(self, value: str) -> None:
        self.set_csvfile(value)
        self.set_qmult(f'file="{value}" column={2 if self.interval else 3}')

    def set_action(self, value: str) -> None:
        if value.startswith("n"):  # normalise
            self.useactual = False
            self.values, self.q_values = _divided(self.values, self.pbase), _divided(self.q_values, self.qbase)

    def set_useactual(self, value: str) -> None:
        self.useactual = flag(value)

    def edited(self) -> None:
        super().edited()
        self._peak = None

    def check(self, moment: Moment) -> None:
        super().check(moment)
        if self.q_values and len(self._numbers("q_values")) < len(self._numbers("values")):
            raise ScriptError("Its qmult has fewer values than its mult.")

    def at(self, hour: float) -> complex:
        """Return the value for P, with that for Q as the imaginary part."""
        p = self._at("values", hour)
        return complex(p, self._at("q_values", hour) if self.q_values else 0.0 if self.useactual else p)

    def peak(self) -> complex:
        """Return the greatest kW, with the kvar at that time as the imaginary part."""
        if self._peak is None:
            if not (p := self._numbers("values")):
                raise ScriptError(f"{clipped(self.id)} is in actual kW, but has no values so far.")
            at = max(range(len(p)), key=lambda k: abs(p[k]))
            self._peak = complex(p[at], sum(self._numbers("q_values")[at : at + 1]))
        return self._peak


def _divided(column: Column | None, base: str) -> Column | None:
    """Return a column after `action=normalize`."""
    return column and column._replace(bases=(*column.bases[-_MOST_BASES:], base))


def actual_peak(circuit: Circuit, name: str) -> complex | None:
    """Return the peak of the load shape of this name, if there is one and it is in actual kW."""
    shape = circuit.elements[LoadShape.KIND].get(name)
    return shape.peak() if isinstance(shape, LoadShape) and shape.useactual else None


class Shaped(Element):
    """An element that can name a shape for each of OpenDSS's modes."""

    FALL_BACK_TO_DAILY: ClassVar[tuple[str, ...]] = ("yearly", "duty")  # these modes do so if they have no shape

    daily = yearly = duty = ""

    def shape(self, kind: type[SomeShape], moment: Moment, prefix: str = "") -> SomeShape | None:
        """Return the shape that the element follows, if any. `prefix` begins the names of the properties."""
        names = {mode: name for mode in KINDS if (name := getattr(self, prefix + mode)) not in ("", "none")}
        name = names.get(moment.mode) or (names.get("daily") if moment.mode in self.FALL_BACK_TO_DAILY else None)
        if not self.enabled or not names:
            return None
        if name is None:
            message = f"As in OpenDSS, these elements stay constant, because their shape is not a {moment.mode} one"
            self.circuit.warn("ignored_shape", f"{message}. For shapes={next(iter(names))}, they follow it", self.id)
            return None
        shape = self.circuit.find(kind, name)
        if shape.id not in moment.checked:
            try:
                shape.check(moment)
            except ScriptError as error:
                raise ScriptError(f"{clipped(shape.id)} in {shape.place} cannot be followed. {error}") from None
            moment.checked.add(shape.id)
        return shape
