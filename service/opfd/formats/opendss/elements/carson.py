"""Computes the impedance and admittance of a metre of line from the positions of its conductors.

    Z[i, j] = own resistance + jω μ₀ / 2π · ln(1 / distance) + the earth's return

A conductor's distance from itself is its geometric mean radius. A cable's screen is one more conductor, at 0 V.
"""

import math
from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.formats.opendss.syntax import ScriptError

_MU_0, _EPSILON_0 = 12.56637e-7, 8.854e-12  # to as many digits as OpenDSS has them
_CARSON_DEPTH = 658.8530451057239  # times √(rho / hz), the depth in metres of the earth's equivalent conductor


class Screen(NamedTuple):
    """A cable's concentric neutral or tape shield."""

    ohm: float  # per metre
    gmr: float
    radius: float
    strands: int  # 0 for a tape
    farad: float  # from the core, per metre and in units of 2π ε₀


class Wire(NamedTuple):
    """A conductor's data, in metres and in Ω per metre."""

    r_ac: float
    r_dc: float
    gmr: float
    radius: float  # for the capacitance
    screen: Screen | None = None


class Layout(NamedTuple):
    """The conductors of a line, with their horizontal positions and heights in metres."""

    wires: tuple[Wire, ...]
    x: tuple[float, ...]
    h: tuple[float, ...]
    phases: int
    kept: int  # how many conductors remain after the Kron reduction; the others are at 0 V


def eliminate(matrix: Complexes, kept: list[int]) -> Complexes:
    """Return the Kron reduction of an impedance matrix to the conductors `kept`."""
    gone = [k for k in range(len(matrix)) if k not in kept]
    through = matrix[np.ix_(kept, gone)] @ np.linalg.solve(matrix[np.ix_(gone, gone)], matrix[np.ix_(gone, kept)])
    reduced: Complexes = matrix[np.ix_(kept, kept)] - through
    return reduced


def per_metre(layout: Layout, hz: float, rho: float, model: str) -> tuple[Complexes, Floats]:
    """Return the impedance (Ω) and susceptance (S) matrices of a metre of line. `rho` is the earth's resistivity."""
    wires, x, h, count = layout.wires, np.array(layout.x), np.array(layout.h), len(layout.wires)
    across = x[:, None] - x
    apart = np.hypot(across, h[:, None] - h)
    if np.count_nonzero(apart) < count * (count - 1):
        raise ScriptError("Two of its conductors are in the same place.")
    screens = [(k, wire.screen) for k, wire in enumerate(wires[: layout.phases]) if wire.screen]
    if not screens and h.min() <= 0:
        raise ScriptError("Every overhead conductor needs a height h above 0.")

    place = [*range(count), *(k for k, _ in screens)]
    distance = apart[np.ix_(place, place)]
    for row, (k, screen) in enumerate(screens, count):
        to_cores, others = apart[k].copy(), np.arange(count) != k
        if screen.strands:  # the geometric mean of the distances to each strand
            to_cores[others] *= (1 - (screen.radius / to_cores[others]) ** screen.strands) ** (1 / screen.strands)
        to_cores[k] = screen.radius
        distance[row, :count] = distance[:count, row] = to_cores
    np.fill_diagonal(distance, [wire.gmr for wire in wires] + [screen.gmr for _, screen in screens])
    own = [_resistance(wire, hz, model) for wire in wires] + [screen.ohm for _, screen in screens]
    earth = _earth_return(across, abs(h)[:, None] + abs(h), hz, rho, model)[np.ix_(place, place)]
    impedance = np.diag(own) - 1j * hz * _MU_0 * np.log(distance) + earth

    farad = np.zeros((count, count))
    for k, screen in screens:
        farad[k, k] = screen.farad
    if not screens:
        farad = np.linalg.inv(np.log(np.hypot(across, h[:, None] + h) / (apart + np.diag([w.radius for w in wires]))))
    kept = layout.kept
    return eliminate(impedance, list(range(kept))), math.tau**2 * hz * _EPSILON_0 * farad[:kept, :kept]


def _resistance(wire: Wire, hz: float, model: str) -> float:
    """Return a wire's AC resistance. Deri's model computes it from the DC resistance and the skin effect."""
    from scipy.special import ive  # slow to import, and needed only for wires

    if model != "deri" or wire.r_dc == 0:
        return wire.r_ac
    alpha = (1 + 1j) * math.sqrt(hz * _MU_0 / wire.r_dc)
    ratio = ive(0, alpha) / ive(1, alpha) if abs(alpha) <= 35 else 1.0
    return float((alpha * ratio * wire.r_dc / 2).real)


def _earth_return(across: Floats, to_image: Floats, hz: float, rho: float, model: str) -> Complexes:
    """Return the impedance that the earth return adds to each entry, in the given earth model.

    `across` and `to_image` are the horizontal and vertical distances from each conductor to each one's mirror image.
    """
    scale = hz * _MU_0
    if model == "carson":
        return np.full(across.shape, scale * (math.pi / 4 + 1j * math.log(_CARSON_DEPTH * math.sqrt(rho / hz))))
    if model == "deri":  # the mirror lies at a complex depth
        depth = 1 / np.sqrt(1j * math.tau * scale / rho)
        deri: Complexes = 0.5j * scale * np.log((to_image + 2 * depth) ** 2 + across**2)
        return deri
    # Carson's series to the fourth power of m = k exp(jθ)
    distance = np.hypot(across, to_image)
    m = 2.8099e-3 * math.sqrt(hz / rho) * (to_image + 1j * abs(across))
    b1, b2, c2 = math.sqrt(2) / 6, 1 / 16, 1.3659315
    b3, b4, c4 = b1 / 15, b2 / 24, c2 + 1 / 4 + 1 / 6
    p = math.pi / 8 - b1 * m + b2 * m**2 * (c2 - np.log(m)) + b3 * m**3 - math.pi / 4 * b4 * m**4
    q = np.log(1.85138 * distance / m) / 2 + b1 * m - math.pi / 4 * b2 * m**2 + b3 * m**3 - b4 * m**4 * (c4 - np.log(m))
    return np.asarray(2 * scale * (p.real + 1j * q.real), np.complex128)
