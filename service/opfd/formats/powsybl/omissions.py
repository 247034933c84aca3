"""Refuses the parts of a PSS/E or DGS file that carry power and that PowSyBl would leave out without a word."""

import re

from opfd.formats.powsybl.files import Kind
from opfd.schemas.problem import InputError
from opfd.wording import name_some

_DGS_CLASSES = "Asmsc|Filter|Iac|Lodlv|Pvsys|Rec|Recmono|Scap|Sfilt|Sind|Svs|Tr4|Trb|Vac|Voltreg"
# Each pattern finds the heading of a table that has at least one row.
_TABLES = {
    "dgs": re.compile(rf"^\$\$(Elm(?:{_DGS_CLASSES})|RelFuse);.*+\n(?:\*.*+\n|\n)*+ *+[^$*\s]", re.MULTILINE),
    "psse": re.compile(
        r"BEGIN (MULTI-TERMINAL DC|GNE|INDUCTION MACHINE)[ A-Z]{0,30}+\n(?:@!.*+\n)*+ *+(?![0Q]\s*+(?:/|$))\S"
        r'|"(ntermdc|gne|indmach)"\s*+:\s*+\{[^{}]*?"data"\s*+:\s*+\[\s*+\[',
        re.MULTILINE | re.IGNORECASE,
    ),
}


def refuse_omissions(kind: Kind, text: str) -> None:
    """Raise InputError if the file has a table of such elements."""
    if kind.name in _TABLES and (found := _TABLES[kind.name].findall(text)):
        tables = name_some(["".join(groups) for groups in found])
        message = f"The {kind.title} file has elements that PowSyBl does not import, in {tables}."
        raise InputError(422, f"{message} Replace them with loads, generators, lines or switches.")
