"""The faults of a gateway's configuration."""

import difflib
from collections.abc import Collection, Sequence
from pathlib import Path

from opfd.formats.text.encodings import decode_text, is_binary
from opfd.schemas.problem import InputError
from opfd.wording import name_some, quoted


class SiteError(Exception):
    """The gateway cannot run with this configuration. Each of `faults` says where one is and what to change."""

    def __init__(self, faults: Sequence[str]) -> None:
        super().__init__("\n".join(faults))
        self.faults = list(faults)


def read_text(path: Path) -> str:
    """Return the text of a file. Raises SiteError."""
    try:
        content = path.read_bytes()
        if is_binary(content):
            raise SiteError([f"{path.name} is not a text file. Save a spreadsheet as CSV."])
        return decode_text(content)
    except OSError as error:
        raise SiteError([f"Cannot read {path}: {error.strerror}."]) from None
    except InputError as error:
        raise SiteError([f"{path.name}: {error.detail}"]) from None


def unknown(what: str, given: str, known: Collection[str]) -> str:
    """Say that there is no such thing, and suggest the nearest one or list some."""
    nearest = difflib.get_close_matches(given, known, n=1)
    if nearest:
        advice = f" Did you mean {quoted(nearest[0])}?"
    else:
        advice = f" The choices are {name_some(list(known), bare=True)}." if known else ""
    return f"There is no {what} {quoted(given)}.{advice}" if given else f"The {what} is missing.{advice}"
