"""Exports parts of a stored result as JSON or as CSV."""

import asyncio
import csv
import io
import json
from collections.abc import Iterable
from typing import Any

import msgspec
from pydantic import BaseModel
from starlette.requests import Request
from starlette.responses import Response

from opfd.api.query import query_of
from opfd.schemas.csip import EnvelopeQuery
from opfd.schemas.jobs import TableQuery

AS_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {"schema": {"type": "string"}}}}}
VARIES = {"vary": "accept"}
# The fields that only some rows have, and the cell of a row without one.
_OF_SOME_ROWS = {"controllable": True, "step": None, "schedule": None}
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def field_of(result: bytes, name: str) -> bytes:
    """Return the JSON text of one top-level field of a result, or empty bytes if the result lacks it.

    The field is found by a text search, because parsing the megabytes around it would block the event loop. The search
    is safe: every quote inside a JSON string is escaped, so a match can only be a key, and no nested object has the
    keys that are asked for.
    """
    rest = result.partition(f',"{name}":'.encode())[2]
    return rest and rest[: json.JSONDecoder().raw_decode(rest.decode("latin-1"))[1]]


def fields_of(document: bytes) -> dict[str, msgspec.Raw]:
    """Return the JSON text of each top-level field. For a field of megabytes, this is faster than `field_of`."""
    return msgspec.json.decode(document, type=dict[str, msgspec.Raw])


def parsed_fields(document: bytes, names: Iterable[str]) -> dict[str, Any]:
    """Parse only these top-level fields of a document, as far as it has them."""
    fields = fields_of(document)
    return {name: msgspec.json.decode(fields[name]) for name in names if name in fields}


def format_of(request: Request, query: type[TableQuery | EnvelopeQuery] = TableQuery) -> str:
    """Return the format that the request asks for, by its `format` parameter or else by its Accept header."""
    wanted: str | None = query_of(request, query).format
    return wanted or ("csv" if "text/csv" in request.headers.get("accept", "").lower() else "json")


def wants_csv(request: Request) -> bool:
    return format_of(request) == "csv"


def columns_of(rows: list[dict[str, Any]], model: type[BaseModel], *more: str) -> list[str]:
    """Return the model's fields and `more`. One that only some rows have comes last, and only if a row has it."""
    fields = model.model_fields
    optional = [name for name in _OF_SOME_ROWS if name in fields and not fields[name].is_required()]
    given = [name for name in optional if any(name in row for row in rows)]
    return [*(name for name in fields if name not in optional), *more, *given]


async def csv_reply(name: str, rows: list[dict[str, Any]], columns: Iterable[str]) -> Response:
    return csv_file(name, await asyncio.to_thread(as_csv, rows, columns))


def csv_file(name: str, content: bytes) -> Response:
    """Return a CSV download called `name`.csv. The name is not escaped, so it must not contain a user's text."""
    headers = VARIES | {"content-disposition": f'attachment; filename="{name}.csv"'}
    return Response(content, headers=headers, media_type="text/csv")


def as_csv(rows: Iterable[dict[str, Any]], columns: Iterable[str]) -> bytes:
    """Format rows as CSV. Text is quoted, so that it stays in one cell whichever separator a spreadsheet expects."""
    names, text = list(columns), io.StringIO()
    csv.writer(text).writerow(names)
    cells = ([_inert(row[name] if name in row else _OF_SOME_ROWS[name]) for name in names] for row in rows)
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(cells)
    # Excel needs a byte-order mark to read UTF-8, but the mark confuses other programs, so ASCII text gets none.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def _inert(cell: Any) -> Any:
    """Return a value as a CSV cell, with an apostrophe before text that a spreadsheet could run as a formula."""
    if isinstance(cell, list):  # a tap's positions
        return _inert(" ".join(map(str, cell)))
    if isinstance(cell, bool):
        return "true" if cell else "false"
    if isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA_STARTS) or not cell[:1].isprintable()):
        return "'" + cell
    return cell
