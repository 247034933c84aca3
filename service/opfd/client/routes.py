"""The `Client` class, which has one method per route."""

import math
import random
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from typing import Any, Literal, Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import TypeAdapter, ValidationError

from opfd.arguments import Grid, body_of
from opfd.client.errors import ClientError, JobError
from opfd.client.retries import send
from opfd.schemas.batches import BatchResult, PostAnswer
from opfd.schemas.csip import SiteControl
from opfd.schemas.health import Readiness
from opfd.schemas.history import HistoryEntry, HistoryPage
from opfd.schemas.jobs import Job, JobKind, JobPage, JobState, JobSummary
from opfd.schemas.networks import (
    NETWORK_ID,
    LatestEnvelopes,
    LatestSchedule,
    LatestSetpoints,
    LatestShunts,
    LatestSiteEnvelopes,
    LatestSwitching,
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
_BEYOND_TIME_LIMIT_S = 120.0  # allows for queueing, reading the input and the solver's fallback
_FIRST_POLL_S = 0.02
_SLOWEST_POLL_S = 1.0

_adapter_for: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)


class Client:
    """A client for one opfd service. It may be shared between threads.

    A method's `**options` are its route's query parameters. If the service is busy or unreachable, a request is retried
    for up to `retry_for_s`, but never sooner than `Retry-After` asks. `timeout_s` is how long one attempt waits for an
    answer; the default is well beyond the solve's time limit. Further arguments, such as `verify`, are passed to
    `httpx.Client`.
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
        if not re.fullmatch("[!-~]*", key):  # httpx would refuse it too, but its message would quote the key
            raise ValueError("The API key must be printable ASCII without spaces.")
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
        """Wait until the workers can solve. A service's first start compiles the solver, which takes up to a minute."""
        return _parsed(Readiness, send(self._http, self._request("GET", "/readyz"), timeout_s))

    def solve(self, grid: Grid, **options: Any) -> Result:
        """Solve a grid and return the result, whatever its status.

        `grid` is a path, a file's content as bytes, or a snapshot as a mapping.
        """
        return self._call(Result, "POST", "/v1/solve", grid, options)

    def validate(self, grid: Grid, **options: Any) -> Validation:
        """Check a grid without solving it. Raises RefusedError if it is invalid."""
        return self._call(Validation, "POST", "/v1/validate", grid, options)

    def submit_job(self, grid: Grid, *, idempotency_key: str | None = None, **options: Any) -> JobSummary:
        """Submit a grid to be solved in the background.

        One call creates one job, however often the request is retried. Several calls with the same `idempotency_key`
        also create only one job.
        """
        headers = {"idempotency-key": idempotency_key or uuid.uuid4().hex}
        return self._call(JobSummary, "POST", "/v1/jobs", grid, options, headers)

    def get_job(self, job_id: str) -> Job:
        """Return a job, or the record of any solve, given its result's `id`."""
        return self._call(Job, "GET", _path("jobs", job_id))

    def wait_for_job(self, job_id: str, timeout_s: float = math.inf) -> Result:
        """Poll a job until it is done, and return its result.

        Raises JobError if the job fails, is cancelled, or is still unfinished after `timeout_s`.
        """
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
        """List jobs and the records of solves, newest first. Pages are fetched as they are needed."""
        for page in self._pages(JobPage, "/v1/jobs", {"state": state, "kind": kind, "network_id": network_id}):
            yield from page.jobs

    def put_network(self, network_id: str, grid: Grid, **options: Any) -> StoredNetwork:
        """Store a network, replacing any network with that id."""
        return self._call(StoredNetwork, "PUT", _path("networks", network_id), grid, options)

    def get_network(self, network_id: str) -> dict[str, Any]:
        """Return the network as a snapshot, with its latest measurements applied."""
        return self._call(dict[str, Any], "GET", _path("networks", network_id))

    def delete_network(self, network_id: str) -> None:
        request = self._request("DELETE", _path("networks", network_id))
        send(self._http, request, self._retry_for_s, gone_if_repeated=True)

    def list_networks(
        self,
        *,
        status: Status | None = None,
        expired: bool | None = None,
        name: str | None = None,
        order: Literal["id", "trouble"] | None = None,
    ) -> Iterator[NetworkSummary]:
        """List the networks whose id contains `name`, by default in the order of their ids.

        The filters `status` and `expired` leave out networks without measurements.
        """
        query = {"status": status, "expired": expired, "name": name, "order": order}
        for page in self._pages(NetworkPage, "/v1/networks", query):
            yield from page.networks

    def post_measurements(self, network_id: str, measurements: Grid, **options: Any) -> MeasurementResult:
        """Apply measurements to a stored network, and solve it.

        `measurements` has a `timestamp` and tables of readings. It may also be the path or the bytes of a CSV file
        with readings or a horizon. A retry has the same timestamp, so it either changes nothing or is refused with 409
        because newer readings have arrived.

        The result's `model_errors` says where measured voltages and currents differ from the model.
        """
        path = f"{_path('networks', network_id)}/measurements"
        return self._call(MeasurementResult, "POST", path, measurements, options)

    def post_batch(self, posts: Iterable[Mapping[str, Any]], **options: Any) -> list[PostAnswer]:
        """Apply and solve up to 5,000 measurement posts in one request, and return the answer to each, in their order.

        Each post has the `network_id` of a stored network. A post that is refused raises no error, so read each
        answer's `code`. Posts that get 503 are sent again for up to `retry_for_s`.
        """
        posts, deadline = list(posts), time.monotonic() + self._retry_for_s
        answers = self._call(BatchResult, "POST", "/v1/measurements", {"posts": posts}, options).results
        while again := [at for at, answer in enumerate(answers) if answer.code == 503]:
            wait_s = random.choice([answers[at].retry_after_s or 1 for at in again])
            if (left_s := deadline - time.monotonic() - wait_s) < 0:
                break
            time.sleep(wait_s)
            request = self._request("POST", "/v1/measurements", {"posts": [posts[at] for at in again]}, options)
            try:
                repeated = _parsed(BatchResult, send(self._http, request, left_s)).results
            except ClientError:  # raising it would lose the results of the posts that have been applied
                break
            for at, answer in zip(again, repeated, strict=True):
                answers[at] = answer
        return answers

    def list_history(self, network_id: str) -> Iterator[HistoryEntry]:
        """List the summaries of a network's latest posts, newest first. Pages are fetched as they are needed."""
        for page in self._pages(HistoryPage, f"{_path('networks', network_id)}/history", {"limit": 500}):
            yield from page.history

    def get_setpoints(self, network_id: str) -> LatestSetpoints:
        """Return a network's latest setpoints, violations and warnings, even if expired. Check `valid_until`."""
        return self._call(LatestSetpoints, "GET", f"{_path('networks', network_id)}/setpoints")

    def get_taps(self, network_id: str) -> LatestTaps:
        """Return the tap positions that go with a network's latest setpoints."""
        return self._call(LatestTaps, "GET", f"{_path('networks', network_id)}/taps")

    def get_shunts(self, network_id: str) -> LatestShunts:
        """Return the steps of the banks that go with a network's latest setpoints."""
        return self._call(LatestShunts, "GET", f"{_path('networks', network_id)}/shunts")

    def get_switching(self, network_id: str) -> LatestSwitching:
        """Return the operations of lines and switches that go with a network's latest setpoints, in order."""
        return self._call(LatestSwitching, "GET", f"{_path('networks', network_id)}/switching")

    def get_envelopes(self, network_id: str) -> LatestEnvelopes:
        """Return a network's latest envelopes, even if expired. Check `valid_until`.

        The latest measurements must have been posted with `goal="envelopes"`.
        """
        return self._call(LatestEnvelopes, "GET", f"{_path('networks', network_id)}/envelopes")

    def get_site_envelopes(self, network_id: str) -> LatestSiteEnvelopes:
        """Return the latest envelopes of a network's sites, for every period. Check `valid_until`."""
        return self._call(LatestSiteEnvelopes, "GET", f"{_path('networks', network_id)}/site_envelopes")

    def get_site_controls(self, network_id: str) -> list[SiteControl]:
        """Return the same envelopes as controls for a CSIP-AUS server. Check `within_limits` of each."""
        route = f"{_path('networks', network_id)}/site_envelopes"
        return self._call(list[SiteControl], "GET", route, None, {"format": "csip"})

    def get_schedule(self, network_id: str) -> LatestSchedule:
        """Return a network's schedule and periods. Its latest measurements must have been solved with a horizon."""
        return self._call(LatestSchedule, "GET", f"{_path('networks', network_id)}/schedule")

    def _pages(
        self, model: type[JobPage | NetworkPage | HistoryPage], path: str, query: dict[str, Any]
    ) -> Iterator[Any]:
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
    """Return the time limit that the query sets, or the default if it sets no valid one."""
    try:
        return Options(time_limit_s=params["time_limit_s"]).time_limit_s
    except (KeyError, ValidationError):  # the service will report an invalid value
        return Options().time_limit_s


def _path(collection: str, name: str) -> str:
    """Return the URL path of a job or network. Raises ValueError for an invalid id."""
    # A slash has to be refused: the server decodes %2F before routing, so even an encoded one would name another route.
    if not re.fullmatch(NETWORK_ID, name):
        raise ValueError(f"An id has 1 to 128 characters, without a slash or a control character: {name!r:.140}")
    segment = quote(name, safe="")
    return f"/v1/{collection}/{segment.replace('.', '%2E') if segment in ('.', '..') else segment}"


def _parsed(model: type[Answer], content: bytes) -> Answer:
    try:
        answer: Answer = _adapter_for(model).validate_json(content)
    except ValidationError as error:
        raise ClientError(
            "The client cannot parse the answer. Check the URL, and the versions of the client and the service."
        ) from error
    return answer
