"""Has PowSyBl import the posted files, and gives its tables as plain rows. Only this module imports pypowsybl."""

import io
import logging
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

from opfd.formats.powsybl import safe_xml
from opfd.formats.powsybl.cim_terms import reword
from opfd.formats.powsybl.files import File, Kind, files_of, text_of
from opfd.formats.powsybl.inventory import Inventory
from opfd.formats.powsybl.omissions import refuse_omissions
from opfd.schemas.problem import InputError

Row = dict[str, Any]
"""A row of one of PowSyBl's tables. Its units are kV, A, Ω, S, MW and Mvar."""

_PARAMETERS = {
    # This gives each connectivity node its own id and name.
    "iidm.import.cgmes.create-busbar-section-for-every-connectivity-node": "true",
    "iidm.import.cgmes.cgm-with-subnetworks": "false",
    "powerfactory.import.geodata": "true",
}
_LONGEST_REASON = 300
_JAVA_CLASS = re.compile(r"\b(?:[a-z]\w*+\.)++\w*(?:Exception|Error):? ?")
_ADVICE = {
    "cgmes": " Check that the ZIP has the profiles EQ, SSH and TP, and the boundary set that they refer to.",
    "psse": " For a version that PowSyBl does not read, try MATPOWER's `psse2mpc`.",
}


@dataclass(frozen=True)
class Imported:
    """A grid as PowSyBl has imported it."""

    kind: Kind
    network: Any  # a pypowsybl.network.Network
    inventory: Inventory  # empty unless the format is CGMES

    def table(self, name: str, **arguments: Any) -> list[Row]:
        """Return the rows of the network's `get_<name>`."""
        return rows(getattr(self.network, f"get_{name}")(all_attributes=True, **arguments))

    def nominal_kv(self) -> dict[str, float]:
        """Return the nominal voltage of each row of the table `buses`, by its id."""
        levels = {level["id"]: level["nominal_v"] for level in self.table("voltage_levels")}
        return {bus["id"]: levels[bus["voltage_level_id"]] for bus in self.table("buses")}

    def extension(self, name: str) -> list[Row]:
        return rows(self.network.get_extensions(name))


def rows(frame: Any) -> list[Row]:
    """Return a DataFrame's rows, with its index as further columns."""
    columns = frame.reset_index().to_dict("list")
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


@cache
def powsybl() -> ModuleType:
    """Import pypowsybl, which takes a second or two. Raises ImportError."""
    logging.getLogger("powsybl").addHandler(logging.NullHandler())  # or its import prints a warning
    import pypowsybl

    module: ModuleType = pypowsybl
    return module


@contextmanager
def imported_grid(kind: Kind, body: bytes) -> Iterator[Imported]:
    """Import a file of this kind, or a ZIP that has it. Raises InputError, also if PowSyBl fails in the block."""
    try:
        library = powsybl()
    except ImportError:
        advice = "In its folder, run `pip install -e '.[cim]'`."
        raise InputError(422, f"To read {kind.title} files, opfd needs its extra `cim`. {advice}") from None
    inventory = Inventory()
    packed = _packed(_prepared(kind, files_of(kind, body), inventory))
    try:
        yield Imported(kind, library.network.load_from_binary_buffer(packed, _PARAMETERS), inventory)
    except library.PyPowsyblError as error:
        message = f"PowSyBl cannot read the input as {kind.title}: {_reason(str(error))}."
        raise InputError(422, message + _ADVICE.get(kind.name, "")) from None


def _reason(error: str) -> str:
    """Return the message of a Java exception as one short line."""
    line = " ".join(_JAVA_CLASS.sub("", error[: 2 * _LONGEST_REASON]).split())[:_LONGEST_REASON]
    is_blank = not line or line.startswith("Stack trace is imprecise")  # which is all that a null pointer says
    return "an element is incomplete" if is_blank else "".join(filter(str.isprintable, line)).rstrip(".")


def _prepared(kind: Kind, files: list[File], inventory: Inventory) -> list[File]:
    """Return the files in the encoding and under the names that PowSyBl expects, and fill in the inventory."""
    if ".xml" not in kind.suffixes:
        text = text_of(files[0].data).lstrip("\n")
        refuse_omissions(kind, text)
        suffix = ".rawx" if text.lstrip().startswith("{") else kind.suffixes[0]
        return [File(f"grid{suffix}", text.encode(kind.encoding, "replace"))]
    safe_xml.check_size(files)
    if kind.name == "xiidm":
        return [safe_xml.written("grid.xiidm", safe_xml.parse(files[0]))]
    profiles = []
    for number, file in enumerate(files):
        profile = safe_xml.parse(file)
        reword(profile)
        inventory.add(file.name, profile)
        stem = re.sub(r"[^A-Za-z0-9]", "_", file.name.rpartition(".")[0])[-100:]
        profiles.append(safe_xml.written(f"{number}_{stem}.xml", profile))
    inventory.check_profiles()
    return profiles


def _packed(files: list[File]) -> io.BytesIO:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for file in files:
            archive.writestr(*file)
    return packed
