"""Curves and load shapes, as far as one instant depends on them."""

from bisect import bisect_left

from opfd.formats.opendss.circuit import Circuit, Element
from opfd.formats.opendss.syntax import ScriptError
from opfd.formats.opendss.values import flag
from opfd.wording import clipped

Typed = tuple[str, str]  # an array's text, and the folder that a file name in it is relative to


class XYCurve(Element):
    PROPERTIES = "npts points yarray xarray csvfile sngfile dblfile -x -y -xshift -yshift -xscale -yscale like"

    npts = 0
    xs: tuple[float, ...] = ()
    ys: tuple[float, ...] = ()

    def set_points(self, value: str) -> None:
        points = self.circuit.numbers(value)
        self.xs, self.ys = tuple(points[::2]), tuple(points[1::2])

    def set_xarray(self, value: str) -> None:
        self.xs = tuple(self.circuit.numbers(value))

    def set_yarray(self, value: str) -> None:
        self.ys = tuple(self.circuit.numbers(value))

    def set_csvfile(self, value: str) -> None:
        self.set_xarray(f'file="{value}"')
        self.set_yarray(f'file="{value}" column=2')

    def set_sngfile(self, value: str) -> None:
        self.set_points(f'sngfile="{value}"')

    def set_dblfile(self, value: str) -> None:
        self.set_points(f'dblfile="{value}"')

    def at(self, x: float) -> float:
        """Return y at `x`, by linear interpolation between the points and extrapolation beyond them."""
        count = min(len(self.xs), len(self.ys), self.npts or len(self.xs))
        if count < 1:
            raise ScriptError(f"{clipped(self.id)} has no points.")
        if count == 1:
            return self.ys[0]
        k = bisect_left(self.xs, x, 1, count - 1)
        return self.ys[k - 1] + (self.ys[k] - self.ys[k - 1]) * (x - self.xs[k - 1]) / (self.xs[k] - self.xs[k - 1])


class LoadShape(Element):
    """A load shape. One in actual kW gives its peak to each load or generator that names it.

    The values of any other shape are never read, so its files may be missing.
    """

    PROPERTIES = """npts interval mult -hour -mean -stddev csvfile sngfile dblfile action qmult useactual -pmax -qmax
        sinterval minterval -pbase -qbase pmult pqcsvfile -memorymapping -mode -interpolation like"""

    npts = 0
    interval = 1.0
    useactual = False
    p: Typed | None = None
    q: Typed | None = None
    stride = 1
    _peak: complex | None = None

    def set_mult(self, value: str) -> None:
        self.p, self.stride = (value, self.circuit.folder), 1

    set_pmult = set_mult

    def set_qmult(self, value: str) -> None:
        self.q = value, self.circuit.folder

    def set_sinterval(self, value: str) -> None:
        self.edit([("interval", value)])

    set_minterval = set_sinterval

    def set_csvfile(self, value: str) -> None:
        """Take the values from a CSV file. If the interval is 0, the first column has the hours."""
        self.set_mult(f'file="{value}" column={1 if self.interval else 2}')

    def set_pqcsvfile(self, value: str) -> None:
        self.set_csvfile(value)
        self.set_qmult(f'file="{value}" column={2 if self.interval else 3}')

    def set_sngfile(self, value: str, kind: str = "sngfile") -> None:
        self.set_mult(f'{kind}="{value}"')
        self.stride = 1 if self.interval else 2

    def set_dblfile(self, value: str) -> None:
        self.set_sngfile(value, "dblfile")

    def set_action(self, value: str) -> None:
        self.useactual &= not value.startswith("n")  # normalise

    def set_useactual(self, value: str) -> None:
        self.useactual = flag(value)

    def edited(self) -> None:
        self._peak = None

    def peak(self) -> complex:
        """Return the greatest kW, with the kvar at that time as the imaginary part."""
        if self._peak is None:
            p = self.circuit.numbers(*self.p)[self.stride - 1 :: self.stride][: self.npts or None] if self.p else []
            if not p:
                raise ScriptError(f"{clipped(self.id)} is in actual kW, but has no values so far.")
            at = max(range(len(p)), key=lambda k: abs(p[k]))
            self._peak = complex(p[at], sum(self.circuit.numbers(*self.q)[at : at + 1]) if self.q else 0.0)
        return self._peak


def actual_peak(circuit: Circuit, name: str) -> complex | None:
    """Return the peak of the load shape of this name, if there is one and it is in actual kW."""
    shape = circuit.elements[LoadShape.KIND].get(name)
    return shape.peak() if isinstance(shape, LoadShape) and shape.useactual else None
