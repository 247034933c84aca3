"""Jobs, and the records of synchronous solves."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from opfd.schemas.fields import about
from opfd.schemas.problem import ProblemDetails
from opfd.schemas.result import Result, Status

JobKind = Literal["job", "solve", "measurements"]
JobState = Literal["queued", "running", "done", "failed", "cancelled"]

JOB_ID = "^[0-9a-f]{32}$"
NO_CONTROL_CHARACTERS = r"^[^\x00-\x1f\x7f]*$"
EXAMPLE_ID = "188b1f0c5d7e3a009c0e5a6b7c8d9e0f"
_EXAMPLE_TIME = "2026-06-21T12:00:00.123456Z"


class JobSummary(BaseModel):
    """A job without its result."""

    id: str = about("The job's id. Ids sort by the time of submission.", EXAMPLE_ID)
    kind: JobKind = about(
        "The route that created it: `job` for `/v1/jobs`, `solve` for `/v1/solve`, or `measurements` for a "
        "measurement post.",
        "job",
    )
    state: JobState = about("How far the job has got. The states `done`, `failed` and `cancelled` are final.", "done")
    status: Status | None = about("The result's status, once the job is done.", "optimal")
    network_id: str | None = about("The `network_id` of the input, cut to 256 characters.", "village")
    submitted_at: datetime = about("When the service accepted the job.", _EXAMPLE_TIME)
    started_at: datetime | None = about(
        "When a worker last started the job. It is null for a synchronous solve.", _EXAMPLE_TIME
    )
    finished_at: datetime | None = about("When the job reached a final state.", _EXAMPLE_TIME)
    attempts: int = about("How many times a worker has started the job.", 1)
    options: dict[str, Any] = about(
        "The options that the job is solved with, including defaults.", {"time_limit_s": 30}
    )
    error: ProblemDetails | None = about("Why the job failed, if it did.", None)


class Job(JobSummary):
    """A job with its result."""

    result: Result | None = about("The result, once the job is done.", None)


class JobPage(BaseModel):
    """One page of the list of jobs."""

    jobs: list[JobSummary] = about("The jobs, newest first.", [])
    next_cursor: str | None = about("The `cursor` of the next page. It is null on the last page.", EXAMPLE_ID)


class PageQuery(BaseModel):
    """The query parameters that page through a list."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    limit: int = about("The most entries that a page may have.", 50, default=50, ge=1, le=1000)
    cursor: str | None = about(
        "The `next_cursor` of the previous page.", None, default=None, max_length=256, pattern=NO_CONTROL_CHARACTERS
    )


class JobQuery(PageQuery):
    """The query parameters that filter the list of jobs."""

    state: JobState | None = about("List only the jobs in this state.", None, default=None)
    kind: JobKind | None = about("List only the jobs of this kind.", None, default=None)
    network_id: str | None = about(
        "List only the jobs for this network.", None, default=None, pattern=NO_CONTROL_CHARACTERS
    )


class TableQuery(BaseModel):
    """The query parameter that chooses the format of a table."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    format: Literal["json", "csv"] | None = about(
        "The format of the table. By default it is JSON, unless the `Accept` header asks for CSV.", None, default=None
    )
