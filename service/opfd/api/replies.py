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
    """`content` is JSON already if it is bytes."""
    body = content if isinstance(content, bytes) else orjson.dumps(content, option=orjson.OPT_UTC_Z)
    return Response(body, status, headers, media_type)


def page_reply(name: str, entries: list[dict[str, Any]], limit: int) -> Response:
    """`entries` has one more than `limit` if another page follows."""
    more = len(entries) > limit
    return json_reply({name: entries[:limit], "next_cursor": entries[limit - 1]["id"] if more else None})
