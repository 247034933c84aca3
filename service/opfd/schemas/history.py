"""The short history of a stored network's measurement posts."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel

from opfd.schemas.fields import about
from opfd.schemas.jobs import EXAMPLE_ID, PageQuery
from opfd.schemas.result import Status


class HistoryEntry(BaseModel):
    """A summary of the result of one post. With a horizon, the powers, voltages and loading are the first period's."""

    id: str = about("The id of the post's result.", EXAMPLE_ID)
    measured_at: datetime = about(
        "The timestamp of the readings, or their arrival if that is earlier.", "2026-06-21T12:00:00Z"
    )
    goal: Literal["setpoints", "envelopes", "state"] = about("What the post asked for.", "setpoints")
    status: Status = about("The result's status.", "optimal")
    within_limits: bool = about("Whether the result keeps every limit.", True)
    violations: int = about("How many violations the result has, over all periods.", 0)
    warnings: int = about("How many warnings the result has.", 0)
    unserved_kw: float = about("The load that is disconnected from every source.", 0.0, "kW")
    curtailed_kw: float = about("The sum of `curtailed_kw` over the result's `setpoints`.", 4.8, "kW")
    vm_min_pu: float | None = about("The lowest voltage among the buses that no source holds.", 1.01, "pu")
    vm_max_pu: float | None = about("The highest voltage among the buses that no source holds.", 1.05, "pu")
    loading_percent: float | None = about("The loading of the most loaded line or transformer.", 84.0, "%")
    recorded: bool = about("Whether the post left a full record at `/v1/jobs/{id}`, which may since have gone.", True)


class HistoryQuery(PageQuery):
    """The query parameters that page through a network's history."""

    cursor: str | None = about("The `next_cursor` of the previous page.", None, default=None, pattern="^[0-9]{1,18}$")


class HistoryPage(BaseModel):
    """One page of a network's history."""

    history: list[HistoryEntry] = about("The posts that were applied, newest first.", [])
    next_cursor: str | None = about("The `cursor` of the next page. It is null on the last page.", "1391")
