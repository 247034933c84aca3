"""Detects a file's format from its beginning, and names the known formats that opfd does not read."""

import re

from opfd.formats.declaration import all_formats
from opfd.formats.text.encodings import decode
from opfd.formats.text.packing import unpack
from opfd.schemas.problem import InputError

_FORMATS = list(reversed(all_formats().items()))
_HEAD_BYTES = 1 << 16
_MAY_BE_SNAPSHOT = re.compile(r'"\s*(?:buses|meta)\s*"', re.IGNORECASE)

_BY_EXPORT = "Export the grid as a MATPOWER case, a pandapower file or an OpenDSS script, or write it as a snapshot."
# Formats that are not read. A pattern of the file's beginning maps to what the file is, and what to do with it.
_OTHER_JSON = {
    r'"(?:gen_bus|f_bus|bus_i)"\s*:': ("a PowerModels case", "Send what its `export_matpower` writes."),
    r'"u_rated"\s*[:,\]]': ("a power-grid-model file", _BY_EXPORT),
}
_OTHER_TEXT = {
    r"^BUS DATA FOLLOWS": ("in the IEEE Common Data Format", "Convert it with MATPOWER's `cdf2mpc`."),
    r"\A# Created by Octave": ("in Octave's text format", "Save the case with `save -v7`, or as a .m file."),
    r"^def \w+\(.*\):": ("a Python script", "Save a PYPOWER case with `savecase('grid.mat', ppc)`, and send that."),
}


def detect_format(body: bytes) -> str:
    """Return the name of the format that recognises `body`. Raises InputError for a known format that is not read.

    Anything else counts as a snapshot, whose reader then says what is wrong.
    """
    data = unpack(body)
    for name, declared in _FORMATS:
        if declared.recognises_bytes(data):
            return name
    head = re.sub("\r\n?", "\n", decode(data[:_HEAD_BYTES], errors="replace").lstrip("\ufeff \t\r\n"))
    for name, declared in _FORMATS:
        if declared.recognises_text(head):
            return name
    if not head.startswith(("{", "[")):
        _refuse_known(head, _OTHER_TEXT, 400)
    elif not _MAY_BE_SNAPSHOT.search(head):
        _refuse_known(head, _OTHER_JSON, 422)
    return "snapshot"


def _refuse_known(head: str, formats: dict[str, tuple[str, str]], status: int) -> None:
    """Raise InputError if `head` begins like one of `formats`, which opfd does not read."""
    for pattern, (what, advice) in formats.items():
        if re.search(pattern, head, re.MULTILINE | re.IGNORECASE):
            raise InputError(status, f"The input is {what}, which opfd does not read. {advice}")
