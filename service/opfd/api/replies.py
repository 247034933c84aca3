"""JSON replies."""

from collections.abc import Mapping
from typing import Any

import orjson
from starlette.responses import Response

JSON = "application/json"
BINARY = "application/octet-stream"


def json_reply(
    content: Any, status: int = 200, headers: Mapping[str, str] | None = None, media_type: str = JSON
) -> Response:
    """Return a JSON response. If `content` is bytes, it must be JSON already and is sent as it is."""
    body = content if isinstance(content, bytes) else orjson.dumps(content, option=orjson.OPT_UTC_Z)
    return Response(body, status, headers, media_type)


def page_reply(name: str, entries: list[dict[str, Any]], limit: int) -> Response:
    """Return one page of a list. `entries` must have one entry more than `limit` if another page follows."""
    more = len(entries) > limit
    return json_reply({name: entries[:limit], "next_cursor": entries[limit - 1]["id"] if more else None})
