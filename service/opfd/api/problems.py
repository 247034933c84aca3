"""Turns every error into an RFC 9457 problem document."""

import random
import traceback
from collections.abc import Mapping

from starlette.responses import Response

from opfd.api.replies import json_reply
from opfd.logs import log
from opfd.schemas.problem import InputError
from opfd.store.database import StoreUnavailableError
from opfd.workers.pool import NoWorkerError, TaskError, WorkerLostError

PROBLEM_JSON = "application/problem+json"
RETRY_AFTER = "retry-after"
SPREAD_S = 5


class RefusalError(InputError):
    """A refusal that is about the request rather than the grid in it."""

    def __init__(self, status: int, detail: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(status, detail)
        self.headers = headers


def try_later(detail: str, seconds: int = 1) -> RefusalError:
    """Return a 503 error that tells the client to try again after `seconds`."""
    return RefusalError(503, detail, {RETRY_AFTER: str(seconds)})


def overloaded(detail: str, least_s: int = 1) -> RefusalError:
    """Return a 503 error with a random time to wait, so that clients that are refused together return apart."""
    return try_later(detail, least_s + random.randrange(SPREAD_S))


def problem_reply(error: Exception) -> Response:
    """Return the HTTP response for any exception."""
    refusal = as_refusal(error)
    headers = refusal.headers if isinstance(refusal, RefusalError) else None
    return json_reply(refusal.problem(), refusal.status, headers, PROBLEM_JSON)


def as_refusal(error: Exception) -> InputError:
    """Map an exception to the error that the client sees. An unexpected one is logged and becomes a 500."""
    match error:
        case InputError():
            return error
        case StoreUnavailableError():
            return overloaded(f"{str(error).rstrip('.')}. /v1/solve works without the database.", 5)
        case NoWorkerError():
            return overloaded(str(error))
        case WorkerLostError():
            return try_later(f"{error} It is being replaced, and this request has changed nothing.")
        case TaskError():
            return RefusalError(500, str(error))
    log.error("A request met an internal error.", traceback="".join(traceback.format_exception(error)))
    return RefusalError(500, "The service met an internal error; its log has the details under this request's id.")
