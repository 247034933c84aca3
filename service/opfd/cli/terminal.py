"""Writes text to a terminal. Ids and messages come from the input, so control codes in them are escaped."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

import orjson
from rich.cells import cell_len

from opfd.schemas.problem import InputError, place_of

_WIDEST_COLUMN = 72  # a UUID and a name fit, and a longer id sticks out rather than widening every row


class CommandError(Exception):
    """The command cannot be carried out. The message says why."""


def harmless(text: str) -> str:
    """Escape control codes, line breaks and marks that reverse the writing direction, as Python's `ascii` does."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def show_lines(lines: Iterable[str], stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    stream.writelines(f"{harmless(line)}\n" for line in lines)
    stream.flush()


def say(message: str) -> None:
    """Write a message to standard error."""
    show_lines([message], sys.stderr)


def show_json(document: Any) -> None:
    text = orjson.dumps(document, option=orjson.OPT_APPEND_NEWLINE)
    if sys.stdout.isatty():  # a terminal gets indented JSON, in ASCII
        print(json.dumps(orjson.loads(text), indent=2))
    else:
        sys.stdout.buffer.write(text)


def show_csv(text: bytes) -> None:
    if sys.stdout.isatty():
        show_lines(text.decode("utf-8-sig").removesuffix("\r\n").split("\r\n"))
    else:
        sys.stdout.buffer.write(text)


def show_refusal(error: InputError) -> None:
    say(f"opfd: {error.detail}")
    for fault in error.faults:
        if fault.message != error.detail:
            say("  " + f"{place_of(fault)}: {fault.message}".removeprefix(": "))


def table(alignment: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    """Format a table as lines. `alignment` has a `<` or `>` for each column. Cells are never truncated."""
    cells = [[harmless(cell) for cell in row] for row in (header, *rows)]
    widths = [min(max(map(cell_len, column)), _WIDEST_COLUMN) for column in zip(*cells, strict=True)]

    def padded(cell: str, side: str, width: int) -> str:
        gap = " " * (width - cell_len(cell))
        return cell + gap if side == "<" else gap + cell

    return [("  " + "  ".join(map(padded, row, alignment, widths))).rstrip() for row in cells]
