"""The files of a feeder, from one script or a ZIP. Nothing else is ever opened."""

import io
import posixpath
import zipfile
import zlib

from opfd.formats.opendss.syntax import ScriptError
from opfd.formats.text.encodings import decode
from opfd.schemas.problem import InputError
from opfd.wording import name_some, quoted

MOST_MEMBERS = 20_000
MOST_UNPACKED = 256 << 20
ONE_SCRIPT = "script"  # the name of a script that comes by itself

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError, OverflowError, IndexError)


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def key_of(name: str, folder: str = "") -> str:
    """A path in one spelling: lower case, forward slashes, and counted from the top of the bundle."""
    return posixpath.normpath(posixpath.join(folder, name.strip().replace("\\", "/").lower()))


def text_of(data: bytes) -> str:
    """Return the text of a file. Latin-1 fits any bytes, so names in another code page stay distinct, if misspelt."""
    return decode(data, "windows-1252", "latin-1", errors="replace")


class Bundle:
    """Raises InputError. A member is unpacked only when it is asked for."""

    def __init__(self, body: bytes) -> None:
        self._body = body
        self._archive = _open(body) if is_zip(body) else None
        self._members: dict[str, list[zipfile.ZipInfo]] = {}
        for member in self._archive.infolist() if self._archive else ():
            parts = key_of(member.filename).lstrip("/").split("/")
            if not (member.filename.endswith(("/", "\\")) or "__macosx" in parts or parts[-1].startswith("._")):
                self._members.setdefault("/".join(parts), []).append(member)
        self.is_archive = self._archive is not None
        self.keys = list(self._members) if self._archive else [ONE_SCRIPT]

    def name(self, key: str) -> str:
        """As the bundle spells it."""
        return self._members[key][0].filename if self._archive else ONE_SCRIPT

    def find(self, name: str, folder: str) -> str | None:
        """The key of the file that a script in `folder` means by `name`."""
        key = key_of(name, folder)
        return next((found for found in (key, f"{key}.dss") if found in self._members), None)

    def require(self, name: str, folder: str) -> str:
        if key := self.find(name, folder):
            return key
        leaf = posixpath.basename(key_of(name))
        if not self._archive:
            advice = "A script came by itself: send a ZIP of the feeder's folder."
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
        name = quoted(member.filename)
        if any(twin.CRC != member.CRC for twin in twins):
            raise InputError(422, f"The ZIP has several files named {name}, letter case aside. Keep one.")
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(400, f"In the ZIP, {name} has a password or is not packed with Deflate. Pack it again.")
        try:
            with self._archive.open(member) as file:
                return file.read(member.file_size + 1)
        except _DAMAGE:
            raise InputError(400, f"In the ZIP, {name} is damaged. Pack it again, and send it as binary.") from None


def _open(body: bytes) -> zipfile.ZipFile:
    if body.count(b"PK\x01\x02") > MOST_MEMBERS:  # the mark of an entry, which is quicker to count than to read
        raise InputError(413, f"The ZIP has more than {MOST_MEMBERS:,} members. Pack the feeder's folder alone.")
    try:
        archive = zipfile.ZipFile(io.BytesIO(body))
    except _DAMAGE:
        raise InputError(400, "The ZIP is damaged or cut short. Pack it again, and send it as binary.") from None
    if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED:
        raise InputError(413, f"The ZIP is larger than {MOST_UNPACKED >> 20} MiB when unpacked.")
    return archive
