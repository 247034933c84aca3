"""The files of a feeder, which come as one script or as a ZIP. No other file is ever opened."""

import posixpath
import zipfile
from functools import cached_property

from opfd.formats.opendss.file_names import endings, is_absolute, key_of, spellings
from opfd.formats.opendss.syntax import ScriptError
from opfd.formats.text.archives import Allowance, is_zip, read_member
from opfd.schemas.problem import InputError
from opfd.wording import name_some, quoted

ONE_SCRIPT = "script"  # the name of a script that comes by itself


class Bundle:
    """The files of a feeder, each under a key that is its normalised path.

    A member of a ZIP is unpacked only when it is asked for. Raises InputError if the ZIP is damaged or too large.
    """

    def __init__(self, body: bytes) -> None:
        self._body = body
        self._archive = Allowance().open(body) if is_zip(body) else None
        self._members: dict[str, list[zipfile.ZipInfo]] = {}
        self._names: dict[str, str] = {}
        self._respelt: dict[str, str] = {}  # maps any spelling of a file or folder name to the one in the keys
        for member in self._archive.infolist() if self._archive else ():
            names = spellings(member)
            parts, *others = (key_of(name).lstrip("/").split("/") for name in names)
            if not (names[0].endswith(("/", "\\")) or "__macosx" in parts or parts[-1].startswith("._")):
                self._members.setdefault("/".join(parts), []).append(member)
                self._names.setdefault("/".join(parts), names[0])
                for other in others:
                    self._respelt.update({a: b for a, b in zip(other, parts, strict=False) if a not in self._respelt})
                self._respelt.update(zip(parts, parts, strict=True))
        self.is_archive = self._archive is not None
        self.keys = list(self._members) if self._archive else [ONE_SCRIPT]

    def name(self, key: str) -> str:
        """Return the name of a file as the bundle spells it."""
        return self._names[key] if self._archive else ONE_SCRIPT

    def key(self, name: str, folder: str = "") -> str:
        """Return the key that a script in `folder` means by `name`, whether there is such a file or not."""
        return "/".join(self._respelt.get(part, part) for part in key_of(name, folder).split("/"))

    def find(self, name: str, folder: str) -> str | None:
        """Return the key of the file that a script in `folder` means by `name`, if the bundle has it.

        An absolute path means the file whose own path has the longest ending in common with it, if that is only one.
        """
        key = self.key(name, folder)
        if is_absolute(key):
            return _by_ending(key, self._file_endings) or _by_ending(f"{key}.dss", self._file_endings)
        return next((found for found in (key, f"{key}.dss") if found in self._members), None)

    def folder(self, name: str, folder: str) -> str:
        """Return the folder that `CD name` leads to. An absolute path that matches no folder leaves it unchanged."""
        key = self.key(name, folder)[:1000]
        return (_by_ending(key, self._folder_endings) or folder) if is_absolute(key) else key

    @cached_property
    def _file_endings(self) -> dict[str, str | None]:
        return _index_by_ending(set(self._members))

    @cached_property
    def _folder_endings(self) -> dict[str, str | None]:
        return _index_by_ending({posixpath.dirname(key) for key in self._members})

    def require(self, name: str, folder: str) -> str:
        """Return the key of the file like `find`, but raise ScriptError with advice if the bundle lacks it."""
        if key := self.find(name, folder):
            return key
        leaf = posixpath.basename(self.key(name))
        if not self._archive:
            advice = "Only one script was sent. Send a ZIP of the feeder's folder."
        elif alike := [self.name(key) for key in self.keys if posixpath.basename(key) == leaf]:
            advice = f"The path does not lead to {name_some(alike)}: make it relative to the script."
        else:
            advice = "Put it into the ZIP."
        raise ScriptError(f"The file {quoted(leaf)} is not in the bundle. {advice}")

    def size(self, key: str) -> int:
        return self._members[key][0].file_size if self._archive else len(self._body)

    def data(self, key: str) -> bytes:
        if self._archive is None:
            return self._body
        member, *twins = self._members[key]
        name = quoted(self.name(key))
        if any(twin.CRC != member.CRC for twin in twins):
            raise InputError(422, f"The ZIP has several files named {name}, letter case aside. Keep one.")
        return read_member(self._archive, member, name)


def _index_by_ending(paths: set[str]) -> dict[str, str | None]:
    """Return the path that has each ending, or None where several have it."""
    index: dict[str, str | None] = {}
    for path in paths:
        index.update({ending: None if ending in index else path for ending in endings(path)})
    return index


def _by_ending(path: str, index: dict[str, str | None]) -> str | None:
    """Return the entry of `index` for the longest ending of `path` that it has."""
    return next((index[ending] for ending in endings(path) if ending in index), None)
