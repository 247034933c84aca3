"""API keys. Only their SHA-256 digests are kept in memory."""

import hashlib
import hmac
import ipaddress
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

from opfd.logs import log
from opfd.settings import Settings, SettingsError

_ENTRY = re.compile(r"(?P<key>[!-9;-~]+)(?::(?P<right>ro|rw))?", re.IGNORECASE | re.ASCII)
_SHORT = 16


@dataclass(frozen=True, slots=True)
class Keys:
    """The service's API keys, each with whether it may write. It is false if there are no keys."""

    _may_write: dict[bytes, bool] = field(repr=False)

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        """Read the keys that the settings give. Raises SettingsError, whose message never quotes a key."""
        may_write: dict[bytes, bool] = {}
        for place, entry in _entries(settings):
            if not (match := _ENTRY.fullmatch(entry)):
                raise SettingsError(f"{place} must be KEY, KEY:ro or KEY:rw, in ASCII without spaces or more colons.")
            writes = (match["right"] or "rw").lower() == "rw"
            if may_write.setdefault(_digest(match["key"].encode()), writes) != writes:
                raise SettingsError(f"{place} repeats an earlier key with other rights. Remove one of the two.")
            if len(match["key"]) < _SHORT:
                log.warning(f"{place} has fewer than {_SHORT} characters and may be guessed.")
        if not may_write and (settings.api_keys or settings.api_keys_file):
            raise SettingsError("OPFD_API_KEYS or OPFD_API_KEYS_FILE is set but holds no key.")
        return cls(may_write)

    def __bool__(self) -> bool:
        return bool(self._may_write)

    def may_write(self, token: bytes) -> bool | None:
        """Tell whether the token's key may write, or return None if the token is not a key.

        The token is compared with every key, each time in constant time.
        """
        digest, found = _digest(token), None
        for known, writes in self._may_write.items():
            if hmac.compare_digest(digest, known):
                found = writes
        return found


def _digest(key: bytes) -> bytes:
    return hashlib.sha256(key).digest()


def _entries(settings: Settings) -> Iterator[tuple[str, str]]:
    """Yield each configured key's entry, preceded by a phrase for messages that says where it was found."""
    if settings.api_keys:
        for number, entry in enumerate(settings.api_keys.get_secret_value().split(","), 1):
            if entry.strip():
                yield f"Key {number} of OPFD_API_KEYS", entry.strip()
    if settings.api_keys_file:
        try:
            text = settings.api_keys_file.read_text("utf-8-sig", "replace")
        except OSError as error:
            raise SettingsError(f"OPFD_API_KEYS_FILE cannot be read: {error.strerror}.") from None
        for number, line in enumerate(text.splitlines(), 1):
            if entry := re.sub(r"(^|\s)#.*", "", line).strip():
                yield f"The key on line {number} of OPFD_API_KEYS_FILE", entry


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")
