"""Converts a Python caller's arguments to the request body and the options that a route takes."""

import difflib
import json
import os
from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from opfd.formats.opendss.file_names import text_of
from opfd.formats.opendss.gather import gather
from opfd.formats.opendss.master import is_script
from opfd.formats.powsybl.files import KINDS, is_zip_of
from opfd.formats.powsybl.gather import gather_profiles, profiles_in
from opfd.formats.text.encodings import is_binary
from opfd.formats.text.spreadsheet import CsvFile
from opfd.schemas.problem import Fault, InputError
from opfd.schemas.sizes import MAX_BYTES

Grid = str | os.PathLike[str] | bytes | Mapping[str, Any]
"""The path of a file or of a folder (OpenDSS or CGMES), a file's content, or a snapshot as a mapping."""

Csv = str | os.PathLike[str] | bytes
"""The path or the content of a table in CSV."""

Model = TypeVar("Model", bound=BaseModel)

READ_AT_MOST = MAX_BYTES + 1
"""One byte more than any reader accepts, so that a larger file is refused without being held in memory."""

_HEAD_BYTES = 1 << 16


def body_of(grid: Grid) -> bytes:
    """Return the grid as a request body. An OpenDSS script or folder is packed with the files that it refers to.

    Raises OSError if a file cannot be read, InputError if a feeder is too large, and TypeError if `grid` is not a path,
    bytes or a mapping.
    """
    if isinstance(grid, bytes | bytearray | memoryview):
        return bytes(grid)
    if type(grid).__name__ == "pandapowerNet":
        raise TypeError("Pass a pandapower net as pandapower.to_json(net).encode().")
    if isinstance(grid, Mapping):
        # orjson would write NaN as null, which turns a limit that is NaN by mistake into "no limit".
        return json.dumps(grid, default=_plain, separators=(",", ":")).encode()
    if isinstance(grid, str) and ("\n" in grid or grid.lstrip().startswith('{"')):
        raise TypeError("A str is taken as a path. Pass a file's content as bytes: text.encode().")
    if not isinstance(grid, str | os.PathLike):
        raise TypeError(f"Expected a path, bytes or a mapping, not {type(grid).__name__}.")
    if os.path.isdir(grid):
        return _folder(Path(grid))
    with open(grid, "rb") as file:
        body = file.read(READ_AT_MOST)
    is_master = os.path.isfile(grid) and not is_binary(body) and is_script(text_of(body[:_HEAD_BYTES]))
    return gather(Path(grid)) if is_master else body


def tables_of(**given: Csv | None) -> dict[str, CsvFile]:
    """Read the tables that are given beside a grid. Raises OSError, or TypeError for neither a path nor bytes."""
    tables = {}
    for kind, table in given.items():
        if isinstance(table, bytes | bytearray | memoryview):
            tables[kind] = CsvFile(kind, bytes(table))
        elif isinstance(table, os.PathLike) or (isinstance(table, str) and "\n" not in table):
            with open(table, "rb") as file:
                tables[kind] = CsvFile(os.fspath(table), file.read(READ_AT_MOST))
        elif table is not None:
            raise TypeError(f"{kind} takes the path of a CSV file, or its content as bytes: text.encode().")
    return tables


def _folder(path: Path) -> bytes:
    """Pack a folder as CGMES profiles if it has any, and otherwise as an OpenDSS feeder."""
    packed = gather_profiles(profiles_in(path))
    return packed if any(is_zip_of(kind, packed) for kind in KINDS) else gather(path)


def _plain(value: Any) -> Any:
    """Convert a value that `json` does not know to one that it can write."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, Decimal):
        return float(value)
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays
        return value.tolist()
    raise TypeError(f"A {type(value).__name__} cannot be written as JSON.")


def options_of(model: type[Model], given: Mapping[str, Any]) -> Model:
    """Validate the given options against `model`. Raises an InputError that lists every fault."""
    try:
        return model.model_validate(given)
    except ValidationError as error:
        faults = [Fault(message=_explain(model, fault)) for fault in error.errors()]
        raise InputError.listing("The set of options", faults) from None


def _explain(model: type[BaseModel], fault: Mapping[str, Any]) -> str:
    """Return the message for one of Pydantic's errors, with a suggestion if the option's name is unknown."""
    name, known = str(fault["loc"][0]), list(model.model_fields)
    if name in known:
        return f"The option {name} is {fault['input']!r:.60}. {fault['msg'].replace('Input should', 'It should')}."
    nearest = difflib.get_close_matches(name.lower(), known, n=1)
    advice = f"Did you mean {nearest[0]!r}?" if nearest else f"The options are {', '.join(known)}."
    return f"There is no option {name!r}. {advice}"
