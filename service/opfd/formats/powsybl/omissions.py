"""Refuses the parts of a PSS/E or DGS file that carry power and that PowSyBl would leave out without a word."""

import re
from collections.abc import Iterator

from opfd.formats.powsybl.files import Kind
from opfd.schemas.problem import InputError
from opfd.wording import name_some, quoted, some_of

_DGS_CLASSES = "Asmsc|Filter|Iac|Lodlv|Pvsys|Rec|Recmono|Scap|Sfilt|Sind|Svs|Tr4|Trb|Vac|Voltreg"
# Each pattern finds the heading of a table that has at least one row.
_TABLES = {
    "dgs": re.compile(rf"^\$\$(Elm(?:{_DGS_CLASSES})|RelFuse);.*+\n(?:\*.*+\n|\n)*+ *+[^$*\s]", re.MULTILINE),
    "psse": re.compile(
        r"BEGIN (MULTI-TERMINAL DC|GNE|INDUCTION MACHINE)[ A-Z]{0,30}+\n(?:@!.*+\n){0,20}+ *+(?![0Q]\s*+(?:/|$))\S"
        r'|"(ntermdc|gne|indmach)"\s*+:\s*+\{[^{}]*?"data"\s*+:\s*+\[\s*+\[',
        re.MULTILINE | re.IGNORECASE,
    ),
}
_FACTORS = ("ngnum", "ntnum", "scale0")  # of DGS: the numbers of parallel machines and transformers, and the scaling
_ONE = re.compile(r"(?:1(?:[.,]0*+)?)?")


def refuse_omissions(kind: Kind, text: str) -> None:
    """Raise InputError if the file has a table of such elements, or a factor that PowSyBl ignores."""
    if kind.name in _TABLES and (found := _TABLES[kind.name].findall(text)):
        tables = name_some(["".join(groups) for groups in found])
        message = f"The {kind.title} file has elements that PowSyBl does not import, in {tables}."
        raise InputError(422, f"{message} Replace them with loads, generators, lines or switches.")
    if kind.name == "dgs" and (scaled := list(_scaled(text))):
        message = f"PowSyBl ignores the factor {some_of(scaled)}."
        raise InputError(422, f"{message} Apply it to the element's own data, or export the grid as CGMES.")


def _scaled(text: str) -> Iterator[str]:
    """Yield each factor of a DGS file that is not 1, with the name of its element."""
    columns: list[str] = []
    for line in text.split("\n"):
        cells = line.strip().split(";")
        if cells[0].startswith("$$"):
            columns = [cell.partition("(")[0] for cell in cells[1:]]
        elif not cells[0].startswith("*"):
            row = dict(zip(columns, cells, strict=False))
            name = quoted(row.get("loc_name", cells[0]))
            yield from (f"{factor} of {name}" for factor in _FACTORS if not _ONE.fullmatch(row.get(factor, "")))
