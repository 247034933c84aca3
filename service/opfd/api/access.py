"""Access control: decides whether a request is allowed."""

from functools import lru_cache
from urllib.parse import urlsplit

from opfd.api.keys import Keys, is_loopback
from opfd.api.problems import RefusalError

Headers = dict[bytes, bytes]

_GUARDED = ("/v1/", "/metrics")  # the probes, the docs and the page's files hold no data
_READING = ("GET", "HEAD")


class Access:
    """Checks a request's API key or, if the service has no keys, its host name and origin."""

    def __init__(self, keys: Keys, any_host: bool) -> None:
        self._keys = keys
        self._any_host = any_host

    def check(self, method: str, path: str, headers: Headers) -> None:
        """Raise a RefusalError if the request is not allowed."""
        if not path.startswith(_GUARDED):
            return
        if self._keys:
            self._check_key(method, headers)
            return
        # Without keys, a page in the operator's browser could reach the service: by a plain cross-site post, or by
        # pointing its own host name at 127.0.0.1 (DNS rebinding).
        if not self._any_host and not _names_loopback(headers.get(b"host", b"localhost")):
            raise RefusalError(
                403,
                "Without API keys the service answers only to localhost and loopback addresses. To reach it under "
                "another name, set OPFD_API_KEYS or OPFD_ALLOW_UNAUTHENTICATED=true.",
            )
        if method not in _READING and _comes_from_another_site(headers):
            raise RefusalError(403, "Without API keys the service refuses posts from another site's page.")

    def _check_key(self, method: str, headers: Headers) -> None:
        scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
        sent = scheme.lower() == b"bearer"
        may_write = self._keys.may_write(token.strip()) if sent else None
        if may_write is None:
            detail = "The API key is not known." if sent else "Send an API key as `Authorization: Bearer KEY`."
            raise RefusalError(401, detail, {"www-authenticate": "Bearer"})
        if not may_write and method not in _READING:
            raise RefusalError(403, f"This API key is read-only, and {method} needs a read-write key.")


@lru_cache(maxsize=16)
def _names_loopback(host: bytes) -> bool:
    """Tell whether a Host header names localhost or a loopback address."""
    try:
        return is_loopback(urlsplit("//" + host.decode()).hostname or "")
    except ValueError:
        return False


def _comes_from_another_site(headers: Headers) -> bool:
    if site := headers.get(b"sec-fetch-site"):
        return site not in (b"same-origin", b"none")
    origin = headers.get(b"origin")
    return origin is not None and origin.partition(b"://")[2].lower() != headers.get(b"host", b"-").lower()
