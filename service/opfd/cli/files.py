"""The files that a command reads and writes."""

import json
import os
import sys
import uuid
from pathlib import Path
from typing import Any

from opfd.arguments import READ_AT_MOST, body_of
from opfd.cli.terminal import CommandError
from opfd.formats.text.spreadsheet import CsvFile

STANDARD_STREAM = "-"


def read(name: str) -> bytes:
    try:
        return sys.stdin.buffer.read(READ_AT_MOST) if name == STANDARD_STREAM else body_of(Path(name))
    except OSError as error:
        raise CommandError(f"Cannot read {name}: {error.strerror}.") from None


def read_inputs(grid: str, horizon: str | None, readings: str | None) -> tuple[bytes, dict[str, CsvFile]]:
    """Read a grid, and the tables in CSV that are given beside it."""
    if (grid, horizon, readings).count(STANDARD_STREAM) > 1:
        raise CommandError("Only one file can come from standard input.")
    names = {"horizon": horizon, "readings": readings}
    return read(grid), {kind: CsvFile(name, read(name)) for kind, name in names.items() if name is not None}


def check_target(name: str, *sources: str) -> None:
    """Refuse an output path that is clearly wrong, before any work is done."""
    if name == STANDARD_STREAM:
        return
    if os.path.isdir(name):
        raise CommandError(f"Cannot write {name}: it is a folder.")
    if not os.path.isdir(Path(name).parent):
        raise CommandError(f"Cannot write {name}: there is no folder {Path(name).parent}.")
    if os.path.exists(name) and any(os.path.exists(one) and os.path.samefile(name, one) for one in sources):
        raise CommandError(f"{name} is the input, and would be overwritten. Choose another name.")


def write(name: str, content: bytes) -> None:
    """Write to a file, or to standard output for `-`. An existing file is replaced atomically."""
    if name == STANDARD_STREAM:
        sys.stdout.buffer.write(content)
        return
    path = Path(name)
    try:
        if path.is_file():
            _replace(path.resolve(), content)
        else:
            path.write_bytes(content)
    except OSError as error:
        raise CommandError(f"Cannot write {name}: {error.strerror}.") from None


def _replace(path: Path, content: bytes) -> None:
    draft = path.with_name(f".opfd-{uuid.uuid4().hex}")
    try:
        draft.touch(path.stat().st_mode)
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def one_element_a_line(snapshot: dict[str, Any]) -> bytes:
    """Format a snapshot as JSON with one element per line, which is easy to edit and to compare."""

    def written(value: Any, margin: str) -> str:
        inner = f"{margin}  "
        if isinstance(value, list):
            return "[" + ",".join(inner + json.dumps(one) for one in value) + margin + "]"
        if isinstance(value, dict):
            return "{" + ",".join(f'{inner}"{key}": {written(one, inner)}' for key, one in value.items()) + margin + "}"
        return json.dumps(value)

    return (written(snapshot, "\n") + "\n").encode()
