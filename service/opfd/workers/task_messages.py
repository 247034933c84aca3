"""What the kinds of task share: how options arrive, and how a result leaves."""

from functools import lru_cache
from typing import Any

from opfd import pipeline
from opfd.schemas.options import Options
from opfd.workers.frames import Message

_parse_options = lru_cache(maxsize=64)(Options.model_validate_json)


def options_of(task: Message) -> Options:
    return _parse_options(task.fields["options"])


def solved(result: dict[str, Any], *more: bytes) -> Message:
    """Return the result's bytes, with what the parent needs to know of it without parsing them."""
    fields = {name: result[name] for name in ("status", "network_id", "timestamp")}
    fields["solve_ms"] = result["timing"]["solve_ms"]
    return Message("done", fields, [pipeline.to_json(result), *more], made_from=result)
