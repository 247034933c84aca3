"""What a generating inverter's curves require of its P and Q, with rounded corners. Nothing here is opfd's.

Powers are shares of the rating. The formulas take numbers as well as CasADi's symbols.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import casadi
import numpy as np

from tests.support import contract

ROUNDING = 5e-4  # a corner is a parabola over this distance on either side
SHARP_BEND = 4  # if a device's slopes differ by more than this, its corners are that much narrower
CHORD_ANGLE = 0.02  # in radians: where Q takes priority over a fixed P, chords this long stand for the rating's circle
CURVE_LENIENCY = 5  # a steep curve magnifies a replay's error in a voltage, so a distance from it counts this much less
GIVE = 1e-5  # of what volt-watt takes away stays, so that P has a range where that curve reaches zero


class Tie(NamedTuple):
    value: object
    low: float
    high: float


class Inverter:
    """A device that has a curve or takes no setpoint. `device` is its row in a snapshot."""

    def __init__(self, device):
        self.rating, able = device["s_max_kva"], contract.capability(device)
        self.volt_var, self.watt_var, self.volt_watt = (device.get(name) for name in contract.CURVES)
        least, self.cap = able.p_min / self.rating, able.p_max / self.rating
        if self.watt_var:
            self.cap = min(self.cap, _meets_circle(self.watt_var))
        self.is_controllable, self.has_q_curve = device.get("controllable", True), contract.has_q_curve(device)
        self.is_fixed = not self.is_controllable or least >= self.cap
        give = 0 if self.is_fixed else GIVE
        ceilings = [[(x, y + give * (1 - y)) for x, y in self.volt_watt]] if self.volt_watt else []
        if self.is_fixed and self.volt_var:
            ceilings.append(_left_by(self.volt_var))
        self.ceiling = _lowest([*ceilings, [(1.0, self.cap)]]) if ceilings and self.cap > 0 else None
        curves = (self.volt_var, self.watt_var, self.volt_watt, self.volt_var and _left_by(self.volt_var))
        self.width = ROUNDING * SHARP_BEND / max([SHARP_BEND, *(np.ptp(_slopes(one)) for one in curves if one)])
        if not self.is_fixed:
            self.p_range = least, self.cap
        elif self.ceiling:  # an equality sets P, so these bounds only keep the utility defined
            self.p_range = -device.get("utility", {}).get("offset", 0.01) / 2, self.cap + 0.1
        else:
            self.p_range = self.cap, self.cap
        if self.has_q_curve:
            self.q_range = -math.inf, math.inf
        else:
            self.q_range = (able.q_min / self.rating, able.q_max / self.rating) if self.is_controllable else (0.0, 0.0)

    @property
    def needs_circle(self):
        """Whether the rating is a constraint of its own. Otherwise the range or the ceiling of P stands for it."""
        return not self.watt_var and (not self.is_fixed if self.volt_var else self.is_controllable)

    def ties(self, vm, p, q):
        """Return the constraints that the curves put on the mean voltage in pu and on the powers."""
        ties = []
        if self.has_q_curve:
            ties.append(Tie(q - rounded(self.volt_var or self.watt_var, vm if self.volt_var else p, self.width), 0, 0))
        if self.ceiling:
            ties.append(Tie(p - rounded(self.ceiling, vm, self.width), 0 if self.is_fixed else -math.inf, 0))
        return ties

    def distance(self, vm, p_kw, q_kvar):
        """Return how far these powers are from what the inverter can do at this voltage, as a share of its rating."""
        p, q = p_kw / self.rating, q_kvar / self.rating
        ties = [*self.ties(vm, p, q), Tie(p, *self.p_range), Tie(q, *self.q_range)]
        ties += [Tie(math.hypot(p, q), 0, 1)] * self.needs_circle
        return max(max(low - value, value - high) for value, low, high in ties)


def inverter_of(device):
    """Return the device as an `Inverter`, or None if it simply follows its setpoints."""
    return Inverter(device) if contract.acts_by_itself(device) else None


def rounded(points, x, width):
    """Return the value at x of the curve through these points, with a parabola in each corner."""
    value = points[0][1]
    for (at, _), bend in zip(points, np.diff(_slopes(points)).tolist(), strict=True):
        if abs(bend) > 1e-9:
            entered = casadi.fmin(casadi.fmax(x - at + width, 0), 2 * width)
            value = value + bend * (entered**2 / (4 * width) + casadi.fmax(x - at - width, 0))
    return value


def _slopes(points):
    return [0, *((y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(points)), 0]


def exact(points, x):
    """Return the value at x of the curve through these points."""
    return np.interp(x, *zip(*points, strict=True))


def _meets_circle(watt_var):
    """Return the P at which a curve of Q by P reaches the rating, by bisection."""
    inside, outside = 0.0, 1.0
    for _ in range(50):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if math.hypot(middle, exact(watt_var, middle)) <= 1 else (inside, middle)
    return inside


def _left_by(volt_var):
    """Return the curve of the P that volt-var leaves of the rating."""
    points = [(volt_var[0][0], math.sqrt(1 - volt_var[0][1] ** 2))]
    for (x0, q0), (x1, q1) in pairwise(volt_var):
        first, last = math.asin(q0), math.asin(q1)
        for angle in np.linspace(first, last, math.ceil(abs(last - first) / CHORD_ANGLE) + 1)[1:-1].tolist():
            points.append((x0 + (x1 - x0) * (math.sin(angle) - q0) / (q1 - q0), math.cos(angle)))
        points.append((x1, math.cos(last)))
    return points


def _lowest(curves):
    """Return the points of the lower envelope of some curves."""
    points = curves[0]
    for other in curves[1:]:
        xs = sorted({x for x, _ in [*points, *other]})
        gaps = (exact(points, xs) - exact(other, xs)).tolist()
        spans = zip(pairwise(xs), pairwise(gaps), strict=True)
        xs = sorted({*xs, *(x0 + (x1 - x0) * g0 / (g0 - g1) for (x0, x1), (g0, g1) in spans if g0 * g1 < 0)})
        points = list(zip(xs, np.minimum(exact(points, xs), exact(other, xs)).tolist(), strict=True))
    return points
