"""One method per route."""

import math
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import TypeAdapter, ValidationError

from opfd.arguments import Grid, body_of
from opfd.client.errors import ClientError, JobError
from opfd.client.retries import send
from opfd.schemas.health import Readiness
from opfd.schemas.jobs import Job, JobKind, JobPage, JobState, JobSummary
from opfd.schemas.networks import (
    NETWORK_ID,
    LatestEnvelopes,
    LatestSchedule,
    LatestSetpoints,
    LatestTaps,
    MeasurementResult,
    NetworkPage,
    NetworkSummary,
    StoredNetwork,
)
from opfd.schemas.options import Options
from opfd.schemas.result import Result, Status, Validation

Answer = TypeVar("Answer")

_CONNECT_S = 5.0
_BEYOND_TIME_LIMIT_S = 120.0  # for the queue, reading and the fall-back
_FIRST_POLL_S = 0.02
_SLOWEST_POLL_S = 1.0

_adapter_for: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)


class Client:
    """Talks to one service, and may be shared between threads. `**options` are a route's query parameters.

    A request that finds the service busy or away is repeated for up to `retry_for_s`, never sooner than `Retry-After`
    asks. `timeout_s` is how long one attempt waits for the service; by default, well past the solve's time limit.
    Further arguments, such as `verify`, go to `httpx.Client`.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        api_key: str | None = None,
        retry_for_s: float = 30.0,
        timeout_s: float | None = None,
        **httpx_arguments: Any,
    ) -> None:
        if not url.lower().startswith(("http://", "https://")):
            raise ValueError("The URL must begin with http:// or https://.")
        key = (api_key or "").strip()
        if not re.fullmatch("[!-~]*", key):  # httpx would refuse it too, but quoting it
            raise ValueError("An API key is printable ASCII without spaces.")
        self._http = httpx.Client(base_url=url, **httpx_arguments)
        if key:
            self._http.headers["authorization"] = f"Bearer {key}"
        self._retry_for_s, self._timeout_s = retry_for_s, timeout_s

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def wait_until_ready(self, timeout_s: float = 120.0) -> Readiness:
        """Returns once the workers can solve. A service's first start compiles the solver, for up to a minute."""
        return _parsed(Readiness, send(self._http, self._request("GET", "/readyz"), timeout_s))

    def solve(self, grid: Grid, **options: Any) -> Result:
        """The result, whatever its status. `grid` is a path, a file's content as bytes, or a mapping."""
        return self._call(Result, "POST", "/v1/solve", grid, options)

    def validate(self, grid: Grid, **options: Any) -> Validation:
        return self._call(Validation, "POST", "/v1/validate", grid, options)

    def submit_job(self, grid: Grid, *, idempotency_key: str | None = None, **options: Any) -> JobSummary:
        """One call makes one job, however often it is retried. With a key of your own, so do several calls."""
        headers = {"idempotency-key": idempotency_key or uuid.uuid4().hex}
        return self._call(JobSummary, "POST", "/v1/jobs", grid, options, headers)

    def get_job(self, job_id: str) -> Job:
        """A job, or the record of any solve by its result's `id`."""
        return self._call(Job, "GET", _path("jobs", job_id))

    def wait_for_job(self, job_id: str, timeout_s: float = math.inf) -> Result:
        """Raises JobError if the job fails, is cancelled, or is still unfinished after `timeout_s`."""
        deadline, pause_s = time.monotonic() + timeout_s, _FIRST_POLL_S
        while (job := self.get_job(job_id)).result is None:
            left_s = deadline - time.monotonic()
            if job.state not in ("queued", "running") or left_s <= 0:
                raise JobError(job)
            time.sleep(min(pause_s, left_s))
            pause_s = min(2 * pause_s, _SLOWEST_POLL_S)
        return job.result

    def cancel_job(self, job_id: str) -> JobSummary:
        return self._call(JobSummary, "DELETE", _path("jobs", job_id))

    def list_jobs(
        self, *, state: JobState | None = None, kind: JobKind | None = None, network_id: str | None = None
    ) -> Iterator[JobSummary]:
        """Newest first. Pages are fetched as they are needed."""
        for page in self._pages(JobPage, "/v1/jobs", {"state": state, "kind": kind, "network_id": network_id}):
            yield from page.jobs

    def put_network(self, network_id: str, grid: Grid, **options: Any) -> StoredNetwork:
        """Stores a network, in place of any with that id."""
        return self._call(StoredNetwork, "PUT", _path("networks", network_id), grid, options)

    def get_network(self, network_id: str) -> dict[str, Any]:
        """The network as a snapshot, with its latest measurements in it."""
        return self._call(dict[str, Any], "GET", _path("networks", network_id))

    def delete_network(self, network_id: str) -> None:
        request = self._request("DELETE", _path("networks", network_id))
        send(self._http, request, self._retry_for_s, gone_if_repeated=True)

    def list_networks(self, *, status: Status | None = None, expired: bool | None = None) -> Iterator[NetworkSummary]:
        """List the networks in the order of their ids. One that has had no measurements passes neither filter."""
        for page in self._pages(NetworkPage, "/v1/networks", {"status": status, "expired": expired}):
            yield from page.networks

    def post_measurements(self, network_id: str, measurements: Grid, **options: Any) -> MeasurementResult:
        """Applies a `timestamp` and tables of readings, and solves. A repeat has the same timestamp, and so either
        changes nothing or is refused with 409 because newer readings have come.

        The result's `model_errors` says where measured voltages and currents differ from the model."""
        path = f"{_path('networks', network_id)}/measurements"
        return self._call(MeasurementResult, "POST", path, measurements, options)

    def get_setpoints(self, network_id: str) -> LatestSetpoints:
        """A network's latest setpoints, violations and warnings, expired or not: see `valid_until`."""
        return self._call(LatestSetpoints, "GET", f"{_path('networks', network_id)}/setpoints")

    def get_taps(self, network_id: str) -> LatestTaps:
        """The tap positions that a network's latest setpoints are for."""
        return self._call(LatestTaps, "GET", f"{_path('networks', network_id)}/taps")

    def get_envelopes(self, network_id: str) -> LatestEnvelopes:
        """A network's envelopes, if its latest measurements came with `goal="envelopes"`: see `valid_until`."""
        return self._call(LatestEnvelopes, "GET", f"{_path('networks', network_id)}/envelopes")

    def get_schedule(self, network_id: str) -> LatestSchedule:
        """A network's schedule and periods, if its latest measurements were solved with a horizon."""
        return self._call(LatestSchedule, "GET", f"{_path('networks', network_id)}/schedule")

    def _pages(self, model: type[JobPage | NetworkPage], path: str, query: dict[str, Any]) -> Iterator[Any]:
        while True:
            page = self._call(model, "GET", path, None, query)
            yield page
            if page.next_cursor is None:
                return
            query = query | {"cursor": page.next_cursor}

    def _call(self, model: type[Answer], method: str, path: str, *request: Any) -> Answer:
        return _parsed(model, send(self._http, self._request(method, path, *request), self._retry_for_s))

    def _request(
        self,
        method: str,
        path: str,
        body: Grid | None = None,
        query: Mapping[str, Any] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> httpx.Request:
        params = {name: value for name, value in (query or {}).items() if value is not None}
        timeout_s = self._timeout_s or _time_limit_s(params) + _BEYOND_TIME_LIMIT_S
        return self._http.build_request(
            method,
            path,
            content=body_of(body) if method in ("POST", "PUT") else None,  # type: ignore[arg-type]
            params=params,
            headers=headers,
            timeout=httpx.Timeout(timeout_s, connect=min(timeout_s, _CONNECT_S)),
        )


def _time_limit_s(params: Mapping[str, Any]) -> float:
    try:
        return Options(time_limit_s=params["time_limit_s"]).time_limit_s
    except (KeyError, ValidationError):  # the service says what is wrong with it
        return Options().time_limit_s


def _path(collection: str, name: str) -> str:
    # A server decodes %2F before it routes, so no encoding keeps a slash from naming another route.
    if not re.fullmatch(NETWORK_ID, name):
        raise ValueError(f"An id has 1 to 128 characters, without a slash or a control character: {name!r:.140}")
    segment = quote(name, safe="")
    return f"/v1/{collection}/{segment.replace('.', '%2E') if segment in ('.', '..') else segment}"


def _parsed(model: type[Answer], content: bytes) -> Answer:
    try:
        answer: Answer = _adapter_for(model).validate_json(content)
    except ValidationError as error:
        raise ClientError("The answer is not one that this client knows. Check the URL and both versions.") from error
    return answer
