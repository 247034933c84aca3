"""One model of a grid, whatever format it came in: a column per quantity, a row per element.

Voltages are per unit of each bus's own level, angles are radians, and powers are kW, kvar and kVA. Impedances and
admittances are per unit on a base of 1 kVA, so an admittance is the kVA that it takes at 1 pu. A missing limit is
±inf. Elements that are out of service keep their row, so that a result lists everything in the order posted.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Literal, NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices, filled
from opfd.grid.details import Demand, Details
from opfd.grid.stores import Horizon, Stores
from opfd.grid.taps import Tap, TapChanger
from opfd.schemas.result import Notice

_UNLIMITED = np.array([[-np.inf, np.inf]])


@dataclass(slots=True)
class Buses:
    """The first `len(ids)` rows are the file's buses. Any further rows are inner points that are not reported: the
    open end of a line, or the star point of a three-winding transformer."""

    ids: list[str]
    vn_kv: Floats  # NaN where the file does not say; currents in A are then not reported
    v_min: Floats  # 0 for no limit
    v_max: Floats
    v_held: Floats  # NaN, or the magnitude that a source or a voltage controller holds, whatever the band says
    load: Complexes  # constant power consumed, P + jQ, summed over the loads in service
    shunt: Complexes  # admittance to earth, G + jB: it consumes (G − jB) V²
    x: Floats  # NaN where not given
    y: Floats

    def ids_of(self, rows: Iterable[int]) -> list[str]:
        """Inner points are left out."""
        return [self.ids[row] for row in rows if row < len(self.ids)]


@dataclass(slots=True)
class Branches:
    """π sections behind an ideal transformer at the from end. Columns 0 and 1 are the from and the to end:

    I_from = ((V_from / ratio − V_to) / impedance[0] + shunt[0] V_from / ratio) / conj(ratio)
    I_to   =  (V_to − V_from / ratio) / impedance[1] + shunt[1] V_to

    A transformer's from end is reported as its high-voltage side. A zero impedance makes the two buses one.
    """

    ids: list[str]  # unique among the lines, and among the transformers
    is_transformer: Flags
    in_service: Flags
    ends: Indices  # (m, 2) rows of Buses
    impedance: Complexes  # (m, 2): the same twice, unless the branch is not reciprocal
    shunt: Complexes  # (m, 2)
    ratio: Complexes  # off-nominal ratio times exp(j shift); 1 for a line
    limit: Floats  # (m, 2) kVA: on |S|, or on |I| at 1 pu, as Network.limits_current says
    rating: Floats  # (m, 2) what counts as 100% loading, in the terms of `limit`; inf if there is none
    angle_limit: Floats  # (m, 2) least and greatest angle of the from bus less that of the to bus


class Transfer(NamedTuple):
    """The far end of a DC line: P[other] = offset + factor · P[row]."""

    other: int
    factor: float
    offset: float


@dataclass(slots=True)
class Injections:
    """Devices or sources: what injects a power that the solve decides. Injection is positive.

    Welfare is  fair_weight · s_max · A(P / s_max) − polynomial costs − piecewise-linear costs,  where A is the
    α-fair utility ((offset + p)^(1−α) − offset^(1−α)) / (1 − α), or ln(1 + p / offset) for α = 1.
    """

    ids: list[str]
    kinds: list[str]  # pv, wind, generator, storage, load or source
    in_service: Flags
    bus: Indices
    p_range: Floats  # (k, 2) least and greatest, already cut to ±s_max
    q_range: Floats  # (k, 2)
    s_max: Floats
    tan_phi: Floats  # |Q| ≤ tan_phi |P|; finite only where p_range keeps to one side of zero, or where it is 0
    q_per_p: Floats  # NaN, or Q = q_per_p · P: a load at a constant power factor
    p_cost: Floats  # (k, d) the coefficients of 1, P, P², …; converter losses are part of it
    q_cost: Floats  # (k, d) likewise, with the same d
    fair_weight: Floats  # 0 where there is no such term
    fair_offset: Floats
    fair_alpha: Floats
    weight: Floats | None = None  # as typed, whatever the utility. Envelopes are shared by it
    # By row, an (n, 2) array of (slope, intercept): a convex cost, the greatest of slope · P + intercept.
    p_curves: dict[int, Floats] = field(default_factory=dict)
    q_curves: dict[int, Floats] = field(default_factory=dict)
    # By row, an (n, 3) array of (a, b, c): a P + b Q ≤ c.
    cuts: dict[int, Floats] = field(default_factory=dict)
    # By row, among devices only. The other row's P has no range or cost of its own that the solve heeds.
    transfers: dict[int, Transfer] = field(default_factory=dict)
    stores: Stores | None = None  # None if no device has a capacity

    @classmethod
    def unlimited(cls, ids: list[str], kinds: list[str], bus: Indices, degree: int = 2) -> "Injections":
        """Rows in service with no limit and no cost, for a reader to fill in."""
        count = len(ids)
        return cls(
            ids=ids,
            kinds=kinds,
            in_service=np.ones(count, np.bool_),
            bus=bus,
            p_range=_UNLIMITED.repeat(count, axis=0),
            q_range=_UNLIMITED.repeat(count, axis=0),
            s_max=filled(count, np.inf),
            tan_phi=filled(count, np.inf),
            q_per_p=filled(count, np.nan),
            p_cost=np.zeros((count, degree + 1)),
            q_cost=np.zeros((count, degree + 1)),
            fair_weight=np.zeros(count),
            fair_offset=filled(count, 1.0),
            fair_alpha=filled(count, 1.0),
        )


@dataclass(slots=True)
class Network:
    """A checked grid: every index is valid, every range is in order, and every capability has a point in it."""

    format: Literal["snapshot", "matpower", "pandapower"]
    network_id: str | None
    timestamp: str | None
    buses: Buses
    branches: Branches
    limits_current: bool  # whether Branches.limit bounds the current; else the apparent power
    couplings: Indices  # (c, 2) pairs of buses that a closed switch makes one
    devices: Injections  # always inside their limits
    sources: Injections  # their limits are limits of the grid, which an infeasible result may violate
    reference_bus: Indices  # where an angle is held; an island without one is dead
    reference_angle: Floats
    counts: dict[str, int]  # elements by table, as a validation reports them
    warnings: list[Notice]
    details: Details | None = None  # None for a snapshot, which needs no converting
    tap_changers: list[TapChanger] = field(default_factory=list)
    taps: list[Tap] = field(default_factory=list)
    loads: Demand | None = None  # each one that `Buses.load` sums up. Only a solve with a load margin needs them
    horizon: "Horizon[Network] | None" = None


def compact(network: Network) -> Network:
    """Makes every column contiguous and writable, in place. A kernel would be compiled anew for any other array."""
    for part in (network, network.buses, network.branches, network.devices, network.sources):
        for column in fields(part):
            if isinstance(values := getattr(part, column.name), np.ndarray):
                setattr(part, column.name, np.require(values, requirements=("C", "W")))
    return network
