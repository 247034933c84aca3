"""Parses posted XML with the standard library, so that PowSyBl gets only what opfd has written out again."""

import codecs
import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers.expat import ErrorString

from opfd.formats.powsybl.files import File, text_of
from opfd.schemas.problem import InputError
from opfd.wording import quoted

MOST_TAGS = 8_000_000  # in all files together; real profiles have fewer at the limit on a ZIP's size

_DECLARATION = re.compile(r"\A\s*+<\?xml\s[^>]*+>")
_CODE_PAGE = re.compile(rb"\s*+<\?xml\s[^>]*?encoding\s*+=\s*+[\"']((?:iso-8859-|windows-|cp)\d++)", re.IGNORECASE)


def check_size(files: list[File]) -> None:
    """Raise InputError if the trees of these files would take too much memory."""
    if sum(file.data.count(b"<") for file in files) > MOST_TAGS:
        raise InputError(413, f"The input has more than {MOST_TAGS:,} XML tags.")


def parse(file: File) -> Element:
    """Return the root of an XML file. Raises InputError.

    Only a document type declaration can define an entity or name another resource, so a file with one is refused.
    """
    text = text_of(file.data, *_declared_code_page(file.data))
    if "<!DOCTYPE" in text:
        message = "has a document type declaration, which could refer to other files. Remove its <!DOCTYPE …>."
        raise InputError(400, f"{quoted(file.name)} {message}")
    try:
        return ElementTree.fromstring(_DECLARATION.sub("", text).replace("\0", "\ufffd"))
    except ElementTree.ParseError as error:
        where = f"{ErrorString(error.code)} on line {error.position[0]}"
        raise InputError(400, f"{quoted(file.name)} is not valid XML: {where}.") from None


def written(name: str, root: Element) -> File:
    """Return a tree as a file in UTF-8. Raises InputError."""
    try:
        return File(name, ElementTree.tostring(root, "unicode").encode())
    except RecursionError:
        raise InputError(400, f"The elements of {quoted(name)} are nested too deeply.") from None


def _declared_code_page(data: bytes) -> list[str]:
    found = _CODE_PAGE.match(data[:200])
    try:
        return [codecs.lookup(found[1].decode()).name] if found else []
    except LookupError:
        return []
