"""Retries a request until it is answered. Use this only for requests that are safe to repeat."""

import random
import re
import ssl
import time
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import httpx
from pydantic import ValidationError

from opfd.client.errors import RefusedError, UnreachableError
from opfd.schemas.problem import ProblemDetails

_TRY_LATER = (429, 502, 503, 504)  # all but 503 come from a proxy
_MAY_PASS = (httpx.TimeoutException, httpx.NetworkError, httpx.RemoteProtocolError)
_CUT = (ssl.SSLEOFError, ssl.SSLZeroReturnError, ssl.SSLSyscallError)
# These match OpenSSL's names for its errors. In TLS 1.3, a client's certificate is rejected only after the handshake.
_PASSING_IN_A_HANDSHAKE = re.compile("EOF|INTERNAL_ERROR")
_CLIENT_REJECTED = re.compile("CERTIFICATE|UNKNOWN_CA")
_FIRST_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 2.0


def send(http: httpx.Client, request: httpx.Request, retry_for_s: float, gone_if_repeated: bool = False) -> bytes:
    """Send the request, retrying temporary failures, and return the body of the successful answer.

    No attempt begins later than `retry_for_s` after the first. With `gone_if_repeated`, a 404 on a retry counts as
    success, because an earlier attempt whose answer was lost has already deleted the resource.
    """
    deadline, pause_s, repeated = time.monotonic() + retry_for_s, _FIRST_PAUSE_S, False
    place = request.url.netloc.decode()
    while True:
        reply, cause = None, None
        try:
            reply = http.send(request)
        except httpx.RequestError as error:
            if _is_tls_mismatch(error):
                advice = "Check the URL, the certificates and the client's `verify`."
                raise UnreachableError(f"No TLS connection to {place}: {error}. {advice}") from error
            cause = error
        if reply is not None and (reply.is_success or (gone_if_repeated and repeated and reply.status_code == 404)):
            return reply.content
        may_pass = isinstance(cause, _MAY_PASS) if reply is None else reply.status_code in _TRY_LATER
        # The pause is random, so that clients that were refused together do not retry together.
        wait_s = _retry_after_s(reply) + random.uniform(0.5, 1) * pause_s
        if not may_pass or time.monotonic() + wait_s > deadline:
            if reply is not None:
                raise RefusedError(_problem(reply))
            raise UnreachableError(f"No answer from {place}: {type(cause).__name__}: {cause}") from cause
        time.sleep(wait_s)
        pause_s, repeated = min(2 * pause_s, _LONGEST_PAUSE_S), True


def _is_tls_mismatch(error: httpx.RequestError) -> bool:
    """Tell whether TLS has failed in a way that retrying cannot fix."""
    inner: object = error
    while isinstance(inner, BaseException) and not isinstance(inner, ssl.SSLError):
        inner = inner.__cause__ or next(iter(inner.args), None)  # httpcore keeps the original error as an argument.
    if not isinstance(inner, ssl.SSLError) or isinstance(inner, _CUT):
        return False
    reason = getattr(inner, "reason", None) or ""
    if isinstance(error, httpx.ConnectError):
        return not _PASSING_IN_A_HANDSHAKE.search(reason)
    return bool(_CLIENT_REJECTED.search(reason))


def _retry_after_s(reply: httpx.Response | None) -> float:
    """Return the seconds to wait according to the Retry-After header, which holds either seconds or a date."""
    value = "" if reply is None else reply.headers.get("retry-after", "").strip()
    if value.isdecimal():
        return float(value)
    try:
        date = parsedate_to_datetime(value)
    except (ValueError, OverflowError):
        return 0.0
    return max((date.replace(tzinfo=date.tzinfo or UTC) - datetime.now(UTC)).total_seconds(), 0.0)


def _problem(reply: httpx.Response) -> ProblemDetails:
    """Return the reply's problem document, or make one up for an error that came from something other than opfd."""
    try:
        return ProblemDetails.model_validate_json(reply.content)
    except ValidationError:
        detail = f"{reply.reason_phrase or 'An error'}. This answer is not from opfd. Check the URL and any proxy."
        return ProblemDetails(
            type="about:blank", title=reply.reason_phrase, status=reply.status_code, detail=detail, errors=[]
        )
