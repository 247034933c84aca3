"""`opfd backup` and `opfd restore`. They report on standard error, since standard output may carry the backup."""

import contextlib
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from opfd.cli import files
from opfd.cli.terminal import CommandError, say
from opfd.settings import Settings, load_settings
from opfd.store import backup


def back_up(name: str) -> None:
    settings = load_settings()
    with _as_a_file(name, settings, sys.stdout.isatty()) as path:
        contents = backup.back_up(settings, path)
        if name == files.STANDARD_STREAM:
            with path.open("rb") as written:
                shutil.copyfileobj(written, sys.stdout.buffer)
            sys.stdout.flush()
    say(f"Backed up {_described(contents)}.")


def restore(name: str) -> None:
    settings = load_settings()
    with _as_a_file(name, settings, name == files.STANDARD_STREAM and sys.stdin.isatty()) as path:
        if name == files.STANDARD_STREAM:
            with path.open("wb") as received:
                shutil.copyfileobj(sys.stdin.buffer, received)
        contents, replaced, location = backup.restore(settings, path)
    say(f"Restored {_described(contents)} to {location}.")
    if replaced:
        say(f"What the database held before is in {replaced}. Delete that file once you no longer need it.")


@contextlib.contextmanager
def _as_a_file(name: str, settings: Settings, on_a_terminal: bool) -> Iterator[Path]:
    """Yield the backup's path. For `-` this is a temporary file, because SQLite cannot read or write a stream."""
    try:
        if name != files.STANDARD_STREAM:
            yield Path(name)
        elif on_a_terminal:
            raise CommandError("A backup is binary and cannot pass through a terminal. Redirect it, or name a file.")
        else:
            with backup.draft_in(backup.working_folder(settings)) as path:
                yield path
    except backup.BackupError as error:
        raise CommandError(str(error)) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        raise CommandError(f"Cannot transfer the backup: {error}.") from None


def _described(contents: backup.Contents) -> str:
    return f"the database (networks: {contents.networks:,}; jobs and records: {contents.jobs:,})"
