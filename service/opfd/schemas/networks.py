"""The options and responses of the routes for stored networks."""

import re
from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ValidationInfo, field_validator
from pydantic_core import PydanticCustomError

from opfd.schemas.fields import about
from opfd.schemas.jobs import EXAMPLE_ID, NO_CONTROL_CHARACTERS, PageQuery
from opfd.schemas.options import MAX_AGE_S, Options
from opfd.schemas.result import (
    UNSERVED,
    DeviceSchedule,
    Envelope,
    Notice,
    Period,
    Result,
    Setpoint,
    ShuntResult,
    SiteEnvelope,
    SiteSchedule,
    Status,
    SwitchingResult,
    TapResult,
    Validation,
    Violation,
)

NETWORK_ID = r"^[^/\x00-\x1f\x7f]{1,128}$"

_EXAMPLE_TIME = "2026-06-21T12:00:00Z"
_VALID_UNTIL = (
    "When the setpoints expire. It is `valid_for_s` after the readings' timestamp, or after their arrival if that is "
    "earlier.",
    "2026-06-21T12:01:00Z",
)
_TAPS = "The positions of the taps that opfd has set, if any. The limits are kept only at these positions."
_SWITCHING = "The lines and switches to operate, in order, if any are switchable. The limits are kept only after that."
_SHUNTS = "The steps of the banks that opfd has set, if any. The limits are kept only at these steps."
_SITE_ENVELOPES = "The envelope of each site, if the post had `goal=envelopes` and the network has sites."
_SITE_SCHEDULE = "The sites' envelopes in each period, if there are any."


class MeasurementOptions(Options):
    """The options of a measurement post. `format`, `control` and `storage` have no effect."""

    max_age_s: float = about(
        "How long a reading stays fresh. An element whose last good reading is older gets a warning, and a meter's "
        "correction is dropped.",
        900,
        "s",
        default=MAX_AGE_S,
        gt=0,
    )

    @field_validator("shapes")
    @classmethod
    def _no_shapes(cls, value: str) -> str:
        if value != "ignored":
            raise PydanticCustomError("shapes", "It should be given when the feeder is stored, and not with a post")
        return value


class MeasurementResult(Result):
    """The answer to a measurement post."""

    valid_until: datetime = about(
        f"{_VALID_UNTIL[0]} With `goal=state`, `valid_for_s` counts as 0, because nothing is to be followed.",
        _VALID_UNTIL[1],
    )


class _Latest(BaseModel):
    id: str = about("The id of the solve. `/v1/jobs/{id}` has its whole result, if that is kept.", EXAMPLE_ID)
    network_id: str = about("The network's id.", "village")
    timestamp: str = about("The timestamp of the latest measurements.", _EXAMPLE_TIME)
    valid_until: datetime = about(*_VALID_UNTIL)
    status: Status = about("The solve's status.", "optimal")
    within_limits: bool = about("Whether these setpoints keep every limit.", True)
    unserved_kw: float | None = about(*UNSERVED, default=None)
    violations: list[Violation] = about(
        "The limits that are not kept, worst first. For the later periods of a horizon, only the worst violation of "
        "each limit is listed.",
        [],
        default_factory=list,
    )
    warnings: list[Notice] = about("The warnings about the readings and the result.", [], default_factory=list)


class LatestSetpoints(_Latest):
    """The setpoints for a network's latest measurements."""

    setpoints: list[Setpoint] = about("The setpoint of each device, in the order of the stored network.", [])
    taps: list[TapResult] | None = about(_TAPS, [], default=None)
    shunts: list[ShuntResult] | None = about(_SHUNTS, [], default=None)
    switching: list[SwitchingResult] | None = about(_SWITCHING, [], default=None)
    envelopes: list[Envelope] | None = about(
        "The envelope of each device, if the post had `goal=envelopes`.", [], default=None
    )
    site_envelopes: list[SiteEnvelope] | None = about(_SITE_ENVELOPES, [], default=None)


class LatestTaps(_Latest):
    """The tap positions for a network's latest measurements."""

    taps: list[TapResult] = about("The position of each tap that opfd has set.", [])


class LatestShunts(_Latest):
    """The steps of the banks for a network's latest measurements."""

    shunts: list[ShuntResult] = about("The step of each bank that opfd has set.", [])


class LatestSwitching(_Latest):
    """The operations of lines and switches for a network's latest measurements."""

    switching: list[SwitchingResult] = about("The operations to make, in an order that never interrupts supply.", [])


class LatestEnvelopes(_Latest):
    """The operating envelopes for a network's latest measurements."""

    envelopes: list[Envelope] = about("The envelope of each device, in the order of the stored network.", [])
    site_envelopes: list[SiteEnvelope] | None = about(_SITE_ENVELOPES, [], default=None)
    taps: list[TapResult] | None = about(_TAPS, [], default=None)
    shunts: list[ShuntResult] | None = about(_SHUNTS, [], default=None)
    switching: list[SwitchingResult] | None = about(_SWITCHING, [], default=None)


class LatestSiteEnvelopes(_Latest):
    """The envelopes of the sites for a network's latest measurements."""

    site_envelopes: list[SiteEnvelope] = about("The envelope of each site, in the order of the stored network.", [])
    site_schedule: list[SiteSchedule] | None = about(_SITE_SCHEDULE, [], default=None)
    periods: list[Period] | None = about(
        "A summary of the grid in each period, if there is a horizon.", [], default=None
    )
    taps: list[TapResult] | None = about(_TAPS, [], default=None)
    shunts: list[ShuntResult] | None = about(_SHUNTS, [], default=None)
    switching: list[SwitchingResult] | None = about(_SWITCHING, [], default=None)


class LatestPeriods(_Latest):
    """The grid in each period of a network's latest schedule."""

    periods: list[Period] = about("A summary of the grid in each period.", [])


class LatestSchedule(LatestPeriods):
    """The schedule for a network's latest measurements. `valid_until` is that of its first period's setpoints."""

    schedule: list[DeviceSchedule] = about("The schedule of each device, in the order of the stored network.", [])
    switching: list[SwitchingResult] | None = about(_SWITCHING, [], default=None)
    site_schedule: list[SiteSchedule] | None = about(_SITE_SCHEDULE, [], default=None)


class StoredNetwork(Validation):
    """The answer to storing a network."""

    id: str = about("The id that the network is stored under.", "village")


class NetworkSummary(BaseModel):
    """A stored network without its tables. The fields from `status` on are null before its first measurements."""

    id: str = about("The id that the network is stored under.", "village")
    buses: int = about("How many buses it has.", 15)
    devices: int = about("How many devices it has.", 8)
    timestamp: str | None = about(
        "The timestamp of its latest measurements, or of its snapshot if it has had none.", _EXAMPLE_TIME
    )
    result_id: str | None = about(
        "The id of the solve of its latest measurements. It is null before the first post.", EXAMPLE_ID
    )
    stored_at: datetime = about("When its snapshot was stored.", _EXAMPLE_TIME)
    updated_at: datetime = about("When it last changed.", _EXAMPLE_TIME)
    status: Status | None = about(
        "The status of its latest setpoints, even if they have expired. A post with `goal=state` changes none of the "
        "fields from this one to `warnings`.",
        "optimal",
        default=None,
    )
    within_limits: bool | None = about("Whether its latest setpoints keep every limit.", True, default=None)
    valid_until: datetime | None = about(*_VALID_UNTIL, default=None)
    unserved_kw: float | None = about(
        "The load that is disconnected from every source, in the first period if there is a horizon. It is also null, "
        "which means unknown, if an earlier release answered the latest measurements.",
        0.0,
        "kW",
        default=None,
    )
    violations: int | None = about("How many violations its latest result has, over all periods.", 0, default=None)
    warnings: int | None = about("How many warnings its latest result has.", 0, default=None)
    state_within_limits: bool | None = about(
        "Whether its latest post found every limit kept. It is null unless that post had `goal=state`.",
        None,
        default=None,
    )
    state_unserved_kw: float | None = about(
        "The disconnected load that its latest post found. It is null unless that post had `goal=state`.",
        None,
        "kW",
        default=None,
    )


class NetworkQuery(PageQuery):
    """The query parameters that filter and sort the list of networks.

    A network without measurements passes neither `status` nor `expired`.
    """

    status: Status | None = about("List only the networks whose latest solve has this status.", None, default=None)
    expired: bool | None = about(
        "List only the networks whose `valid_until` has passed by the service's clock (true), or has not (false).",
        None,
        default=None,
    )
    name: str | None = about(
        "List only the networks whose id contains this text, in any letter case.",
        None,
        default=None,
        max_length=128,
        pattern=NO_CONTROL_CHARACTERS,
    )
    order: Literal["id", "trouble"] = about(
        "The order of the list. `trouble` puts the networks that most need attention first, and its `cursor` is the "
        "number of networks to skip.",
        "id",
        default="id",
    )
    counts: bool = about("Whether the answer also has `counts`.", False, default=False)

    @field_validator("order")
    @classmethod
    def _fits_the_cursor(cls, value: str, info: ValidationInfo) -> str:
        if value == "trouble" and not re.fullmatch("[0-9]{0,9}", info.data.get("cursor") or ""):
            raise PydanticCustomError("cursor", "It should come with the next_cursor of a page in that order")
        return value


class NetworkCounts(BaseModel):
    """The numbers of stored networks. Only `matching` depends on the filters."""

    total: int = about("How many networks are stored.", 1000)
    matching: int = about("How many pass the filters, on all pages together.", 1000)
    in_trouble: int = about(
        "How many have disconnected load, a violated limit, a status other than `optimal`, or expired setpoints.", 2
    )
    without_result: int = about("How many have had no setpoints or envelopes yet.", 0)
    by_status: dict[Status, int] = about(
        "How many have each `status`. A status that none has is left out.", {"optimal": 999, "infeasible": 1}
    )
    expired: int = about("How many have passed their `valid_until`.", 1)


class NetworkPage(BaseModel):
    """One page of the list of networks."""

    networks: list[NetworkSummary] = about("The networks, in the `order` that was asked for.", [])
    next_cursor: str | None = about("The `cursor` of the next page. It is null on the last page.", "village")
    counts: NetworkCounts | None = about("The numbers of networks, only with `counts=true`.", None, default=None)
