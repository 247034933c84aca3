"""Names the likely cause when a text has lost its line breaks on the way."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from opfd.schemas.problem import InputError

_ADVICE = "The input is all on one line, as `curl -d` leaves a file. Send it with `curl --data-binary @FILE`."
# JSON and XML need no line breaks, and a few words were never a file.
_ONE_LINE = re.compile(rb"(?:\xef\xbb\xbf)?+\s*+(?![{\[<])[^\0\r\n]{40,}+\s*+")


@contextmanager
def suspecting_lost_line_breaks(body: bytes) -> Iterator[None]:
    """Add advice to an InputError that is raised in the block, if the unpacked body is one long line of text."""
    try:
        yield
    except InputError as error:
        if error.status == 413 or not _ONE_LINE.fullmatch(body):
            raise
        raise InputError(error.status, f"{error.detail} {_ADVICE}", error.faults) from None


def refuse_hidden_statements(text: str, comment: str, statement: str) -> None:
    """Raise InputError if a text is one line, whose first comment has a statement. The arguments are patterns."""
    if re.search("[\r\n]", text.strip()) or not (start := re.search(comment, text)):
        return
    if re.search(statement, text[start.end() :], re.IGNORECASE):
        raise InputError(422, "A comment hides the statements after it.")
