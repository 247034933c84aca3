"""The names of a feeder's files, as scripts and ZIP files spell them."""

import posixpath
import re
import unicodedata
from contextlib import suppress
from zipfile import ZipInfo

from opfd.formats.text.encodings import decode

_UTF8_FLAG = 0x800
_LONGEST, _DEEPEST = 260, 16  # the characters and the folders of a path that are compared
_DRIVE = re.compile(r"[a-z]:", re.IGNORECASE)
# Windows writes the names in a ZIP in the first code page of a pair, and a script in the second.
_CODE_PAGES = (("cp850", "cp1252"), ("cp437", "cp1252"), ("cp852", "cp1250"), ("cp866", "cp1251"), ("cp857", "cp1254"))


def text_of(data: bytes) -> str:
    """Return the text of a file. Latin-1 fits any bytes, so names in another code page stay distinct, if misspelt."""
    return decode(data, "windows-1252", "latin-1", errors="replace")


def folded(name: str) -> str:
    """Return a name in lower case and with composed accents. macOS stores a letter and its accent apart."""
    return unicodedata.normalize("NFC", name.lower())


def is_absolute(path: str) -> bool:
    return path.startswith(("/", "\\")) or bool(_DRIVE.match(path))


def joined(folder: str, name: str) -> str:
    """Return the path that `name` means in `folder`, with forward slashes."""
    path = name.strip().replace("\\", "/")
    return posixpath.normpath(path if is_absolute(path) else posixpath.join(folder, path))


def key_of(name: str, folder: str = "") -> str:
    """Return a path in one spelling: folded, with forward slashes, and counted from the top of the bundle."""
    return joined(folder, folded(name))


def endings(path: str) -> list[str]:
    """Return the endings of a path, the longest first. Those of `c:/a/b` are `c:/a/b`, `a/b` and `b`."""
    parts = path[-_LONGEST:].strip("/").split("/")[-_DEEPEST:]
    return ["/".join(parts[k:]) for k in range(len(parts))]


def spellings(member: ZipInfo) -> list[str]:
    """Return the name of a member of a ZIP, and then the other ways in which a script may spell it.

    A ZIP says only whether a name is in UTF-8, and `zip -r` and macOS leave out even that.
    """
    if member.orig_filename.isascii() or len(member.orig_filename) > _LONGEST:
        return [member.filename]
    stored = member.orig_filename.encode("utf-8" if member.flag_bits & _UTF8_FLAG else "cp437")
    try:
        names = [unicodedata.normalize("NFC", stored.decode())]
    except UnicodeDecodeError:
        names = [*(stored.decode(page, "replace") for page, _ in _CODE_PAGES), text_of(stored)]
    misread = []  # as text_of reads a script that is not in Windows-1252
    for page, script_page in _CODE_PAGES:
        with suppress(UnicodeError):
            misread.append(text_of((stored.decode(page) if len(names) > 1 else names[0]).encode(script_page)))
    return names + misread
