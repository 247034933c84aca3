"""Packs a feeder on the caller's own disk as the ZIP that the reader takes. The service never runs this."""

import errno
import io
import os
import re
import zipfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from opfd.formats.opendss.file_names import endings, folded, is_absolute, joined, text_of
from opfd.formats.opendss.master import NAMES_A_SCRIPT, SCRIPT_SUFFIXES, named_files
from opfd.formats.text.archives import MOST_MEMBERS
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_BYTES, TOO_MANY_BYTES

_DATA_FILE = re.compile(r"""file[ \t]*+=[ \t]*+(?:"([^"\r\n]++)|'([^'\r\n]++)|([^\s,)\]}"']++))""", re.IGNORECASE)
_MOST_DATA = MAX_BYTES // 2  # Load shapes can be large, and a single instant seldom needs them.
_BEYOND_THE_FOLDER = (*SCRIPT_SUFFIXES, ".csv", ".dat", ".sng", ".dbl")


def gather(path: Path) -> bytes:
    """Return a script, or a folder's scripts, as a ZIP together with the files that they name.

    A script that names no files is returned as it is. A missing file is left for the reader to report. Raises OSError
    and InputError.
    """
    path = Path(os.path.abspath(path))
    is_folder = path.is_dir()
    scripts = _scripts_in(path) if is_folder else [path]
    disk = _Disk(path if is_folder else path.parent)
    data: list[Path] = []
    seen = set(scripts)
    for script in scripts:
        text = text_of(disk.take(script))
        for command, name in named_files(text):
            if (found := disk.find(script.parent, name)) and found not in seen:
                seen.add(found)
                scripts.append(found) if command in NAMES_A_SCRIPT else disk.take(found)
        names = dict.fromkeys(map("".join, _DATA_FILE.findall(text)))
        data += filter(None, (disk.find(script.parent, name) for name in names))
    for found in dict.fromkeys(data):
        if found not in seen and disk.size + found.stat().st_size <= _MOST_DATA and len(disk.taken) < MOST_MEMBERS:
            disk.take(found)
    if list(disk.taken) == [path] and not any(named_files(text_of(disk.taken[path]))):
        return disk.taken[path]
    return _zipped(disk.taken, None if is_folder else path)


def _scripts_in(folder: Path) -> list[Path]:
    def walk() -> Iterator[Path]:
        for count, (parent, folders, names) in enumerate(os.walk(folder)):
            if count > MOST_MEMBERS:
                raise InputError(413, f"The folder has more than {MOST_MEMBERS:,} folders. Name the master script.")
            folders[:] = [name for name in folders if not name.startswith(".")]
            yield from (Path(parent, name) for name in names if name.lower().endswith(SCRIPT_SUFFIXES))

    if not (scripts := sorted(path for path in walk() if path.is_file())):
        raise IsADirectoryError(errno.EISDIR, "It is a folder without an OpenDSS script or CGMES profiles", str(folder))
    return scripts


class _Disk:
    """Finds and reads the files of a feeder whose folder is `home`, within the size limits."""

    def __init__(self, home: Path) -> None:
        self._home = home
        self._entries = cache(_entries)
        self.taken: dict[Path, bytes] = {}
        self.size = 0

    def find(self, folder: Path, name: str) -> Path | None:
        """Return the file that a script in `folder` names, in any letter case.

        Outside the feeder's folder, only the file types that feeders use are found, so that a stranger's script cannot
        make a client send arbitrary files. For an absolute path, the longest ending that matches a file is used.
        """
        if is_absolute(name):
            tails = (ending for ending in endings(joined("", name)) if not is_absolute(ending))
            found = (self.find(start, tail) for tail in tails for start in (folder, self._home))
            return next(filter(None, found), None)
        path = folder
        for part in name.replace("\\", "/").split("/"):
            if part in ("", ".", ".."):
                path = path.parent if part == ".." else path
                continue
            entries = self._entries(path)
            alike = entries.get(folded(part)) or entries.get(f"{folded(part)}.dss")
            if not alike:
                return None
            path /= part if part in alike else alike[0]
        real = Path(os.path.realpath(path))
        is_allowed = real.is_relative_to(self._home.resolve()) or real.suffix.lower() in _BEYOND_THE_FOLDER
        return path if is_allowed and path.is_file() else None

    def take(self, path: Path) -> bytes:
        with path.open("rb") as file:
            self.taken[path] = file.read(MAX_BYTES + 1 - self.size)
        self.size += len(self.taken[path])
        if self.size > MAX_BYTES:
            raise InputError(413, f"{TOO_MANY_BYTES}.")
        if len(self.taken) > MOST_MEMBERS:
            raise InputError(413, f"The feeder has more than {MOST_MEMBERS:,} files.")
        return self.taken[path]


def _entries(folder: Path) -> dict[str, list[str]]:
    """Return the names in a folder, grouped by their `folded` spelling."""
    entries: dict[str, list[str]] = {}
    for name in sorted(os.listdir(folder)) if folder.is_dir() else ():
        entries.setdefault(folded(text_of(os.fsencode(name))), []).append(name)
    return entries


def _zipped(files: dict[Path, bytes], master: Path | None) -> bytes:
    """Pack the files as a ZIP. The same files always give the same bytes, which an Idempotency-Key relies on."""
    top, packed = os.path.commonpath([path.parent for path in files]), io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for path, content in files.items():
            name = text_of(os.fsencode(path.relative_to(top).as_posix()))
            name += ".dss" if path == master and not name.lower().endswith(SCRIPT_SUFFIXES) else ""
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=1)
    return packed.getvalue()
