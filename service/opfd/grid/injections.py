"""The elements that both network models keep in the same tables: devices, sources, storage and loads."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices, filled
from opfd.grid.inverters import Behaviour

GENERATING = ("pv", "wind", "generator")  # the kinds of device whose power is available or curtailed
_UNLIMITED = np.array([[-np.inf, np.inf]])


class Demand(NamedTuple):
    """A table of loads or of shunts."""

    ids: list[str]
    bus: Indices
    in_service: Flags
    power: Complexes  # kW + j kvar consumed, at 1 pu

    @classmethod
    def joined(cls, tables: "list[Demand]") -> "Demand":
        ids, *columns = zip(*tables, strict=True)
        return cls([name for some in ids for name in some], *map(np.concatenate, columns))

    def by_bus(self, count: int) -> Complexes:
        """Sum the power of the rows in service at each of `count` buses."""
        total = np.zeros(count, np.complex128)
        np.add.at(total, self.bus[self.in_service], self.power[self.in_service])
        return total


class Storage(NamedTuple):
    """A table of the storage devices, with energies in kWh.

    An hour of charging (P < 0) adds −P · charge_efficiency. An hour of discharging takes P / discharge_efficiency.
    """

    row: Indices  # among the devices, in rising order
    capacity: Floats  # above 0
    energy: Floats  # now, from 0 to `capacity`
    least: Floats  # the minimum energy at the end of this period; at most `capacity`
    at_end: Floats  # the minimum energy at the end of a horizon; at most `capacity`
    charge_efficiency: Floats  # above 0, and at most 1
    discharge_efficiency: Floats


class Transfer(NamedTuple):
    """The far end of a DC line: P[other] = offset + factor · P[row]."""

    other: int
    factor: float
    offset: float


@dataclass(slots=True)
class Injections:
    """A table of devices or of sources. The solve decides their power, and injection is positive.

    Welfare is  fair_weight · s_max · A(P / s_max) − polynomial costs − piecewise-linear costs,  where A is the
    α-fair utility ((offset + p)^(1−α) − offset^(1−α)) / (1 − α), or ln(1 + p / offset) for α = 1.
    """

    ids: list[str]
    kinds: list[str]  # pv, wind, generator, storage, load or source
    in_service: Flags
    bus: Indices
    p_range: Floats  # (k, 2) minimum and maximum, already clipped to ±s_max
    q_range: Floats  # (k, 2)
    s_max: Floats
    tan_phi: Floats  # |Q| ≤ tan_phi |P|; finite only where p_range keeps to one side of zero, or where it is 0
    q_per_p: Floats  # NaN, or Q = q_per_p · P: a load at a constant power factor
    p_cost: Floats  # (k, d) the coefficients of 1, P, P², …; converter losses are part of it
    q_cost: Floats  # (k, d) likewise, with the same d
    fair_weight: Floats  # 0 where there is no such term
    fair_offset: Floats
    fair_alpha: Floats
    weight: Floats | None = None  # as given in the input, whatever the utility; envelopes are shared by it
    # By row, an (n, 2) array of (slope, intercept): a convex cost, the greatest of slope · P + intercept.
    p_curves: dict[int, Floats] = field(default_factory=dict)
    q_curves: dict[int, Floats] = field(default_factory=dict)
    # By row, an (n, 3) array of (a, b, c): a P + b Q ≤ c.
    cuts: dict[int, Floats] = field(default_factory=dict)
    # By row, for devices only. The solve ignores the other row's own range and cost of P.
    transfers: dict[int, Transfer] = field(default_factory=dict)
    storage: Storage | None = None  # None if no device has a capacity
    p_max_known: Flags | None = None  # false where a setpoint is only a cap; None if the format cannot say so
    behaviours: dict[int, Behaviour] = field(default_factory=dict)  # by row, for the devices that have any
    is_measured: Flags | None = None  # (k, 2) whether the present P and Q are; None if none is, or no device has curves
    step: Floats | None = None  # the one of its `p_steps` that opfd has chosen for each device, or NaN
    # The operating point in the file of another tool. A snapshot has none, and a row without one is NaN.
    output: Complexes | None = None  # in kVA
    vm_set: Floats | None = None  # in pu: the voltage that the row holds at its bus in a plain power flow

    def without_limits(self) -> "Injections":
        """Return the same rows with no limit, no cost and no tie between them."""
        return replace(self.unlimited(self.ids, self.kinds, self.bus), in_service=self.in_service)

    def with_unlimited(self, bus: Indices) -> "Injections":
        """Return the table with a further nameless row at each of these buses. Those have no limit and no cost."""
        more = self.unlimited([""] * len(bus), ["storage"] * len(bus), bus, self.p_cost.shape[1] - 1)
        joined: dict[str, Any] = {"ids": self.ids + more.ids, "kinds": self.kinds + more.kinds}
        for name, own in ((column.name, getattr(self, column.name)) for column in fields(self)):
            if isinstance(own, np.ndarray):
                added = getattr(more, name)
                added = np.zeros((len(bus), *own.shape[1:]), own.dtype) if added is None else added
                joined[name] = np.concatenate((own, added))
        return replace(self, **joined)

    @classmethod
    def unlimited(cls, ids: list[str], kinds: list[str], bus: Indices, degree: int = 2) -> "Injections":
        """Make rows that are in service and have no limit and no cost, for a reader to fill in."""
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
            output=np.full(count, complex(np.nan)),
            vm_set=filled(count, np.nan),
        )
