"""Curves that are given by points."""

from bisect import bisect_left

from opfd.formats.opendss.circuit import Element
from opfd.formats.opendss.syntax import ScriptError
from opfd.wording import clipped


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
