"""Finds the files of a grid in the posted bytes, which are one file or a ZIP. Nothing is written to a disk."""

import posixpath
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from opfd.formats.text.archives import Allowance, is_zip, read_member
from opfd.formats.text.encodings import decode
from opfd.formats.text.packing import unpack
from opfd.schemas.problem import InputError
from opfd.wording import name_some, quoted

_HEAD_BYTES = 1 << 16
_DEEPEST = 3  # ZIPs within each other: a merged model, the models of its areas, and their profiles
_NEW_CIRCUIT = re.compile(r"^[ \t]*+new[ \t][^\r\n]{0,40}circuit\.", re.IGNORECASE | re.MULTILINE)


class Kind(NamedTuple):
    """A kind of file that PowSyBl reads."""

    name: str  # the value of the option `format`
    title: str
    suffixes: tuple[str, ...]  # of its files in a ZIP; PowSyBl knows it by the first
    beginning: re.Pattern[str]
    encoding: str = "utf-8"  # the one that PowSyBl expects


_PSSE = (
    r"[01][ \t,]++(?:100+\.0*+(?:[ \t,/]|$)|\d++\.?\d*+[ \t,]++[23]\d[ \t,]++\d[ \t]*+,)"
    r"|[01][ \t,](?s:.*?)^ *+0 *+/ *+END OF [\w -]+ DATA"
    r'|@! *+IC\b|\{\s*+"(?:network|general)"(?s:.*?)"caseid"\s*+:'
)
KINDS = (
    Kind("cgmes", "CGMES", (".xml", ".rdf"), re.compile(r"<[^\0]*?(?:xmlns:cim\b|//iec\.ch/TC57/)")),
    Kind("xiidm", "XIIDM", (".xiidm", ".iidm", ".xml"), re.compile(r"<[^\0]*?(?:xmlns:iidm\b|/schema/iidm/)")),
    Kind("psse", "PSS/E", (".raw", ".rawx"), re.compile(_PSSE, re.MULTILINE | re.IGNORECASE)),
    Kind("ucte", "UCTE-DEF", (".uct", ".ucte"), re.compile(r"##[CN]\b")),
    Kind("dgs", "PowerFactory DGS", (".dgs",), re.compile(r"(?:\*.*+\s++)*+\$\$\w++;"), "latin-1"),
)


class File(NamedTuple):
    """A file of the input."""

    name: str
    data: bytes


class _Member(NamedTuple):
    """A member of a ZIP. `read` takes the most bytes to unpack, and unpacks all without it."""

    name: str
    read: Callable[..., bytes]


def is_zip_of(kind: Kind, data: bytes) -> bool:
    """Tell whether `data` is a ZIP with a file of this kind. One that also has an OpenDSS script counts as OpenDSS."""
    if not is_zip(data):
        return False
    members = list(_members(data, Allowance()))

    def ending_with(*suffixes: str) -> list[_Member]:
        return [member for member in members if member.name.lower().endswith(suffixes)]

    if ending_with(".dss") or not ending_with(*kind.suffixes, ".zip", ".gz"):
        return False
    has_script = any(_NEW_CIRCUIT.search(text_of(member.read())) for member in ending_with(".txt"))
    return not has_script and any(_members_of(kind, data))


def files_of(kind: Kind, body: bytes) -> list[File]:
    """Return the posted file, or the ZIP's files of this kind without any exact copies. Raises InputError."""
    if not is_zip(body):
        return [File(f"grid{kind.suffixes[0]}", body)]
    names = {member.read(): member.name for member in _members_of(kind, body)}
    if not names:
        raise InputError(422, f"The ZIP has no {kind.title} file whose name ends with {kind.suffixes[0]}.")
    if len(names) > 1 and kind.name != "cgmes":
        raise InputError(422, f"The ZIP has several {kind.title} files: {name_some([*names.values()])}. Send one.")
    return [File(name, data) for data, name in names.items()]


def text_of(data: bytes, *code_pages: str) -> str:
    """Return the text of a file, with plain line ends. Latin-1 fits any bytes."""
    text = decode(data, *code_pages, "windows-1252", "latin-1", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff")


def _members_of(kind: Kind, data: bytes) -> Iterator[_Member]:
    """Yield the members that have a name and a beginning of this kind, also from the ZIPs within the ZIP."""
    for member in _unnested(data, Allowance(), _DEEPEST):
        if member.name.lower().endswith(kind.suffixes):
            head = text_of(member.read(_HEAD_BYTES)).lstrip()
            if kind.beginning.match(head):
                yield member


def _unnested(data: bytes, allowance: Allowance, depth: int) -> Iterator[_Member]:
    for member in _members(data, allowance):
        name = member.name.lower()
        if name.endswith(".zip"):
            if depth == 1:
                raise InputError(400, f"The input has ZIPs within ZIPs more than {_DEEPEST} deep. Unpack some.")
            yield from _unnested(member.read(), allowance, depth - 1)
        elif name.endswith(".gz"):
            content = unpack(member.read())
            allowance.spend(len(content))
            yield _Member(member.name[:-3], lambda most=None, content=content: content[:most])
        else:
            yield member


def _members(data: bytes, allowance: Allowance) -> Iterator[_Member]:
    """Yield a ZIP's own files under their last names, without those that macOS adds."""
    archive = allowance.open(data)
    for member in archive.infolist():
        name = posixpath.basename(member.filename.replace("\\", "/"))
        if name and not name.startswith("._"):
            yield _Member(name, partial(read_member, archive, member, quoted(name)))
