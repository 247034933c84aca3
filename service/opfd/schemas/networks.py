"""Stored networks, and what their measurement loop answers."""

from datetime import datetime

from pydantic import BaseModel

from opfd.schemas.fields import about
from opfd.schemas.jobs import EXAMPLE_ID, PageQuery
from opfd.schemas.options import Options
from opfd.schemas.result import (
    UNSERVED,
    DeviceSchedule,
    Envelope,
    Notice,
    Period,
    Result,
    Setpoint,
    Status,
    TapResult,
    Validation,
    Violation,
)

NETWORK_ID = r"^[^/\x00-\x1f\x7f]{1,128}$"

_EXAMPLE_TIME = "2026-06-21T12:00:00Z"
_VALID_UNTIL = (
    "When to stop trusting the setpoints: the readings' timestamp, or their arrival if that is earlier, plus "
    "`valid_for_s`.",
    "2026-06-21T12:01:00Z",
)


class MeasurementOptions(Options):
    """How to solve after a measurement post. `format`, `control` and `storage` play no part."""

    max_age_s: float = about(
        "An element whose last good reading is older gives a warning, and a meter's correction lapses.",
        900,
        "s",
        default=900.0,
        gt=0,
    )


class MeasurementResult(Result):
    """The answer to a measurement post."""

    valid_until: datetime = about(*_VALID_UNTIL)


class _Latest(BaseModel):
    id: str = about("The solve that gave them; `/v1/jobs/{id}` has its whole result.", EXAMPLE_ID)
    network_id: str = about("The network.", "village")
    timestamp: str = about("Of the measurements.", _EXAMPLE_TIME)
    valid_until: datetime = about(*_VALID_UNTIL)
    status: Status = about("The solve's status.", "optimal")
    within_limits: bool = about("Whether these setpoints keep every limit.", True)
    unserved_kw: float | None = about(*UNSERVED, default=None)
    violations: list[Violation] = about(
        "The limits that are not kept, worst first. Of a horizon's later periods, only each limit's worst.",
        [],
        default_factory=list,
    )
    warnings: list[Notice] = about("What to know about the readings and the answer.", [], default_factory=list)


class LatestSetpoints(_Latest):
    """The setpoints for a network's latest measurements."""

    setpoints: list[Setpoint] = about("One per device, in the order stored.", [])
    taps: list[TapResult] | None = about("Only where opfd has set any: the setpoints need them.", [], default=None)
    envelopes: list[Envelope] | None = about("Only after a post with `goal=envelopes`.", [], default=None)


class LatestTaps(_Latest):
    """The tap positions for a network's latest measurements."""

    taps: list[TapResult] = about("One for each tap that opfd has set.", [])


class LatestEnvelopes(_Latest):
    """The operating envelopes for a network's latest measurements."""

    envelopes: list[Envelope] = about("One per device, in the order stored.", [])


class LatestPeriods(_Latest):
    """The grid in each period of a network's latest schedule."""

    periods: list[Period] = about("One per period.", [])


class LatestSchedule(LatestPeriods):
    """The schedule for a network's latest measurements. `valid_until` is that of its first period's setpoints."""

    schedule: list[DeviceSchedule] = about("One per device, in the order stored.", [])


class StoredNetwork(Validation):
    """The answer to storing a network."""

    id: str = about("The id that it is stored under.", "village")


class NetworkSummary(BaseModel):
    """A stored network without its tables. The fields from `status` on are null before its first measurements."""

    id: str = about("The id that it is stored under.", "village")
    buses: int = about("How many buses it has.", 15)
    devices: int = about("How many devices it has.", 8)
    timestamp: str | None = about("Of its latest measurements, or else of its snapshot.", _EXAMPLE_TIME)
    result_id: str | None = about("The solve of its latest measurements; null before the first.", EXAMPLE_ID)
    stored_at: datetime = about("When its snapshot was stored.", _EXAMPLE_TIME)
    updated_at: datetime = about("When it last changed.", _EXAMPLE_TIME)
    status: Status | None = about(
        "The status of its latest solve, also after that has expired.", "optimal", default=None
    )
    within_limits: bool | None = about("Whether its latest setpoints keep every limit.", True, default=None)
    valid_until: datetime | None = about(*_VALID_UNTIL, default=None)
    unserved_kw: float | None = about(
        "The load that is disconnected from every source; with a horizon, in the first period. It is also null, which "
        "means unknown, if an earlier release answered the latest measurements.",
        0.0,
        "kW",
        default=None,
    )
    violations: int | None = about("How many violations its latest result has, over all periods.", 0, default=None)
    warnings: int | None = about("How many warnings its latest result has.", 0, default=None)


class NetworkQuery(PageQuery):
    """Which networks to list. One that has had no measurements passes neither filter."""

    status: Status | None = about("Only networks whose latest solve has this status.", None, default=None)
    expired: bool | None = about(
        "Only networks whose setpoints have passed `valid_until` (true), or are still valid (false).",
        None,
        default=None,
    )


class NetworkPage(BaseModel):
    """One page of the list of networks."""

    networks: list[NetworkSummary] = about("In the order of their ids.", [])
    next_cursor: str | None = about("The `cursor` of the next page; null on the last.", "village")
