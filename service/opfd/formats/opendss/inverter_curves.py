"""Translates the settings of an `InvControl` into the curves of one device.

OpenDSS gives a curve in shares of a base that depends on the settings, and extrapolates it. opfd's curves are in shares
of the device's rating, and are flat beyond their ends.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.grid.curve_points import NOTICEABLE, VOLTAGES, clipped_points, sampled_points
from opfd.grid.inverters import Behaviour, Points

Note = Callable[[str], None]  # takes a sentence that the device's id will follow

_LEAST_PF = 1e-6
_TOO_MANY_POINTS = "A curve may have 20 points, so it is off by more than 0.2% of the rating in places, for"
_SCALED = (
    "With RefReactivePower=VARAVAL or WattPriority, the size of the volt-var curve depends on P. It is fixed at the "
    "script's own operating point, so a curtailed inverter may give more reactive power than opfd expects. This "
    "applies to"
)
_LIMITED = "The limits from %PminNoVars and %PminkvarMax are fixed at the script's own power in the volt-var curve of"
_STRETCHED = (
    "OpenDSS reads a watt-pf or watt-var curve at the panels' power, which is not the inverter's here. The curve is "
    "stretched to agree at the available power, for"
)
_POWER_DIFFERS = (
    "In watt-var mode, OpenDSS finds P in its own way if Q reaches its limit, %Pmpp is set or the panels give more "
    "than kVA or Pmpp. opfd keeps to the curve, for"
)


class Table(NamedTuple):
    """The points of an `XYCurve`, with rising x."""

    xs: Floats
    ys: Floats

    def at(self, x: Floats) -> Floats:
        """Return y by linear interpolation between the points and extrapolation beyond them."""
        if len(self.xs) == 1:
            return np.full_like(x, self.ys[0])
        k = self.xs.searchsorted(x).clip(1, len(self.xs) - 1)
        slopes = (self.ys[k] - self.ys[k - 1]) / (self.xs[k] - self.xs[k - 1])
        return np.asarray(self.ys[k - 1] + slopes * (x - self.xs[k - 1]))


class Settings(NamedTuple):
    """The curves that the controls give one inverter. At most one of the first three is set."""

    volt_var: Table | None = None
    watt_var: Table | None = None
    watt_pf: Table | None = None
    of_available_kvar: bool = True  # whether Q is a share of √(kVA² − P²), and not of kvarMax and kvarMaxAbs
    volt_watt: Table | None = None
    watt_base: str = "pmpppu"

    @property
    def sets_q(self) -> bool:
        return any((self.volt_var, self.watt_var, self.watt_pf))


class Inverter(NamedTuple):
    """What the curves depend on of a `PVSystem` or a `Storage`. Powers are in kW and kvar."""

    kva: float
    kw: float  # available
    panel_kw: float  # after the inverter's losses, and before %Pmpp and the rating
    rated_kw: float  # Pmpp or kWrated
    allowed: float  # %Pmpp or %kWrated, as a share
    kvar_max: float  # injected
    kvar_max_abs: float
    no_vars_below: float
    full_vars_from: float
    has_vars: bool  # false if it is cut out and has VarFollowInverter
    watt_priority: bool
    pf_priority: bool

    def headroom(self, kw: Floats) -> Floats:
        """Return the reactive power that the rating leaves at these active powers."""
        return np.asarray(np.sqrt((self.kva**2 - kw**2).clip(min=0)))

    def kvar_limits(self, kw: Floats) -> tuple[Floats, Floats]:
        """Return the least and the most reactive power at these active powers."""
        share = (abs(kw) >= self.no_vars_below) * float(self.has_vars)
        if self.full_vars_from > 0:
            share *= (abs(kw) / self.full_vars_from).clip(max=1)
        most = self.headroom(kw) if self.watt_priority else self.kva
        return -np.minimum(share * self.kvar_max_abs, most), np.minimum(share * self.kvar_max, most)


def behaviour_of(settings: Settings, inverter: Inverter, kw: float, note: Note) -> Behaviour:
    """Return the inverter's curves. Where the size of a curve depends on the active power, it is that at `kw`."""

    def checked(points: Points, error: float) -> Points:
        if error > NOTICEABLE:
            note(_TOO_MANY_POINTS)
        return points

    found = Behaviour()
    if settings.volt_var:
        if settings.of_available_kvar or inverter.watt_priority:
            note(_SCALED)
        if inverter.no_vars_below > 0 or inverter.full_vars_from > 0:
            note(_LIMITED)
        found = Behaviour(volt_var=checked(*_volt_var(settings.volt_var, settings.of_available_kvar, inverter, kw)))
    elif settings.watt_var:
        found = Behaviour(watt_var=checked(*_watt_var(settings.watt_var, settings.of_available_kvar, inverter, note)))
    elif settings.watt_pf:
        found = Behaviour(watt_var=checked(*_watt_pf(settings.watt_pf, inverter, note)))
    if settings.volt_watt:
        found = found._replace(volt_watt=checked(*_volt_watt(settings.volt_watt, settings.watt_base, inverter)))
    return found


def _over_voltages(curve: Table) -> tuple[Floats, Floats]:
    """Return the curve's points within VOLTAGES, with a point at each end and wherever y changes its sign."""
    xs = np.unique(np.append(curve.xs, VOLTAGES).clip(*VOLTAGES))
    ys = curve.at(xs)
    at = np.flatnonzero(ys[:-1] * ys[1:] < 0)
    xs = np.unique(np.append(xs, xs[at] - ys[at] / (ys[at + 1] - ys[at]) * (xs[at + 1] - xs[at])))
    return xs, curve.at(xs)


def _bases(of_available_kvar: bool, inverter: Inverter, kw: Floats) -> tuple[Floats, Floats]:
    """Return the kvar that a y of −1 and of 1 stand for at these active powers."""
    if of_available_kvar:
        return -inverter.headroom(kw), inverter.headroom(kw)
    return np.full_like(kw, -inverter.kvar_max_abs), np.full_like(kw, inverter.kvar_max)


def _volt_var(curve: Table, of_available_kvar: bool, inverter: Inverter, kw: float) -> tuple[Points, float]:
    xs, ys = _over_voltages(curve)
    power = np.array([kw])
    (absorbed, injected), (least, most) = _bases(of_available_kvar, inverter, power), inverter.kvar_limits(power)
    limits = np.concatenate((np.maximum(least, absorbed), np.minimum(most, injected))) / inverter.kva
    return clipped_points(xs, ys * np.where(ys < 0, -absorbed, injected) / inverter.kva, *limits.tolist())


def _volt_watt(curve: Table, base: str, inverter: Inverter) -> tuple[Points, float]:
    bases = {"pavailablepu": inverter.panel_kw, "pmpppu": inverter.rated_kw, "kvaratingpu": inverter.kva}
    share = bases.get(base, inverter.rated_kw * inverter.allowed) / inverter.kva
    xs, ys = _over_voltages(curve)
    return clipped_points(xs, ys * share, 0.0, min(max(share, 0.0), 1.0))


def _watt_var(curve: Table, of_available_kvar: bool, inverter: Inverter, note: Note) -> tuple[Points, float]:
    per_share = inverter.kva * inverter.allowed / min(inverter.kva, inverter.rated_kw)  # the curve's x at the rating

    def wanted(share: Floats) -> Floats:
        y, (absorbed, injected) = curve.at(share * per_share), _bases(of_available_kvar, inverter, share * inverter.kva)
        return np.asarray(y.clip(-1, 1) * np.where(y < 0, -absorbed, injected))

    def given(share: Floats) -> Floats:
        return wanted(share).clip(*inverter._replace(watt_priority=False).kvar_limits(share * inverter.kva))

    own = np.array([inverter.kw / inverter.kva])
    is_at_limit = given(own) != wanted(own) or abs(curve.at(own * per_share)) >= 1
    if inverter.allowed != 1 or inverter.panel_kw > min(inverter.kva, inverter.rated_kw) or is_at_limit:
        note(_POWER_DIFFERS)
    return sampled_points(lambda share: given(share) / inverter.kva, curve.xs / (per_share or 1.0), own.tolist())


def _watt_pf(curve: Table, inverter: Inverter, note: Note) -> tuple[Points, float]:
    """Return Q by P. It passes through the point at which OpenDSS operates with the whole available power."""

    def tan_phi(panel_kw: Floats) -> Floats:
        pf = curve.at(panel_kw * inverter.allowed / inverter.rated_kw).clip(-1, 1)
        return np.asarray(np.sign(pf) * np.sqrt(1 / np.maximum(pf**2, _LEAST_PF**2) - 1))

    def kvar(kw: Floats, panel_kw: Floats) -> Floats:
        basis = kw if inverter.watt_priority or inverter.pf_priority else panel_kw * inverter.allowed
        return (basis * tan_phi(panel_kw)).clip(*inverter.kvar_limits(kw))

    kw, panel = np.array([inverter.kw]), np.array([inverter.panel_kw])
    if inverter.pf_priority and (slope := abs(tan_phi(panel).item())):
        kw = np.minimum(abs(kvar(kw, panel)) / slope, inverter.kva / math.hypot(1, slope))
    kw = np.minimum(kw, inverter.headroom(kvar(kw, panel)))
    stretch = inverter.panel_kw / kw.item() if kw.item() > 0 else 1.0
    if not math.isclose(stretch, 1) or inverter.allowed != 1:
        note(_STRETCHED)
    corners = curve.xs * inverter.rated_kw / (inverter.kva * stretch * inverter.allowed or 1.0)
    return sampled_points(
        lambda share: kvar(share * inverter.kva, share * inverter.kva * stretch) / inverter.kva,
        corners,
        [kw.item() / inverter.kva],
    )
