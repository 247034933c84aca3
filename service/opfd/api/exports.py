"""Parts of a stored result, as JSON or as CSV."""

import asyncio
import csv
import io
import json
from collections.abc import Iterable
from typing import Any

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from opfd.api.query import query_of
from opfd.schemas.jobs import TableQuery

AS_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {"schema": {"type": "string"}}}}}
VARIES = {"vary": "accept"}
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def field_of(result: bytes, name: str) -> bytes:
    """One field of a result, or nothing, found without parsing the megabytes around it and holding up the event loop.

    Inside a JSON string every quote is escaped, so the marker can only be a key, and only the result has these keys.
    """
    rest = result.partition(f',"{name}":'.encode())[2]
    return rest and rest[: json.JSONDecoder().raw_decode(rest.decode("latin-1"))[1]]


def fields_of(document: bytes) -> dict[str, msgspec.Raw]:
    """Each field's text. For a field that is itself megabytes long, this is quicker than `field_of`."""
    return msgspec.json.decode(document, type=dict[str, msgspec.Raw])


def wants_csv(request: Request) -> bool:
    wanted = query_of(request, TableQuery).format
    return wanted == "csv" or (wanted is None and "text/csv" in request.headers.get("accept", "").lower())


async def csv_reply(name: str, rows: list[dict[str, Any]], columns: Iterable[str]) -> Response:
    return csv_file(name, await asyncio.to_thread(as_csv, rows, columns))


def csv_file(name: str, content: bytes) -> Response:
    """`name` is the file's, and holds no text of a user's."""
    headers = VARIES | {"content-disposition": f'attachment; filename="{name}.csv"'}
    return Response(content, headers=headers, media_type="text/csv")


def as_csv(rows: Iterable[dict[str, Any]], columns: Iterable[str]) -> bytes:
    """Text is quoted, so that it stays one cell whatever a spreadsheet takes for the separator."""
    names, text = list(columns), io.StringIO()
    csv.writer(text).writerow(names)
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([_inert(row[name]) for name in names] for row in rows)
    # Excel reads UTF-8 only after a byte-order mark, which other programs trip over.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def _inert(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(cell, bool):
        return "true" if cell else "false"
    if isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA_STARTS) or not cell[:1].isprintable()):
        return "'" + cell
    return cell
