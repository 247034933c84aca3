"""A point, which joins one address of a link to one field of a network, and converts between their units."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from opfd.gateway.clock import Instant
from opfd.gateway.tables import OUTPUTS
from opfd.wording import quoted

PHASES = ("a", "b", "c")
_SOLVER_ERROR = 1e-4  # in opfd's unit, so that 11.99999 kW is rounded to 12 kW and not down to 11 kW


class Range(NamedTuple):
    """The raw values that a type of a protocol can hold."""

    least: float
    most: float
    whole: bool = False


BIT = Range(0, 1, whole=True)
FLOAT32 = Range(-3.4e38, 3.4e38)
FLOAT64 = Range(-1.7e308, 1.7e308)


class Address(NamedTuple):
    """The place of a point within its link."""

    station: int  # the Modbus unit id or the IEC 104 common address
    area: str  # the Modbus register table or the MQTT topic
    item: int | str  # the register, the information object address or the JSON key
    type: str
    range: Range


class Key(NamedTuple):
    """One value of a network or of its result."""

    table: str
    id: str
    field: str

    def __str__(self) -> str:
        return f"{self.table}.{self.field} of {quoted(self.id)}" if self.id else f"{self.table}.{self.field}"


class Sample(NamedTuple):
    """What a link last learnt about a point."""

    raw: float
    received: Instant
    quality: Literal["good", "invalid", "stale"] = "good"
    why: str = ""  # the reason for a quality that is not good
    measured_at: float | None = None  # the protocol's own timestamp, in seconds since 1970


@dataclass(frozen=True, eq=False)
class Point:
    """A row of the point table. The value in opfd's unit is `factor` times the raw value, plus `offset`."""

    line: int
    link: str
    address: Address
    writes: bool
    network: str
    key: Key
    phase: str
    factor: float
    offset: float
    fallback: float | None
    required: bool
    stale_after_s: float

    def __str__(self) -> str:
        return f"{self.key} (line {self.line})"

    @property
    def is_position(self) -> bool:
        """Whether the point commands a tap or a bank."""
        return self.writes and self.key.table in OUTPUTS and OUTPUTS[self.key.table].position_if is not None

    def value_of(self, raw: float) -> float:
        # Twelve digits remove the error of the multiplication, which could make 30 × 0.1 an impossible tap position.
        return float(f"{self.factor * raw + self.offset:.12g}")

    def raw_of(self, value: float) -> float:
        """Return the raw value to write. Raises ValueError if the point's type cannot hold it.

        Active power is rounded towards zero, so that a device never gets more than it was given. A step or a position
        is never rounded.
        """
        least, most, whole = self.address.range
        raw = (value - self.offset) / self.factor
        if whole and math.isfinite(raw):
            if abs(self.value_of(round(raw)) - value) <= _SOLVER_ERROR:
                raw = round(raw)
            elif self.key.field.endswith("_kw"):
                raw = min(math.floor(raw), math.ceil(raw), key=lambda one: abs(self.value_of(one)))
            elif self.is_position or self.key.field == "step":
                raise ValueError(f"{value:g} is {raw:g} on the wire, but {self.address.type} takes whole numbers")
            else:
                raw = round(raw)
        if not least <= raw <= most:  # which is also true of NaN
            raise ValueError(f"{value:g} is {raw:g} on the wire, which does not fit the type {self.address.type}")
        return raw
