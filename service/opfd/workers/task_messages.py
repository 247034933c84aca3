"""Helpers that all tasks share, for reading a task's options and for packing a result."""

from functools import lru_cache
from typing import Any

from opfd import pipeline
from opfd.schemas.options import Options
from opfd.workers.frames import Message

_parse_options = lru_cache(maxsize=64)(Options.model_validate_json)


def options_of(task: Message) -> Options:
    return _parse_options(task.fields["options"])


def solved(result: dict[str, Any], *more: bytes) -> Message:
    """Return the answer for a result: its JSON, and as fields what the parent needs to know without parsing it."""
    fields = {name: result[name] for name in ("status", "network_id", "timestamp")}
    fields["solve_ms"] = result["timing"]["solve_ms"]
    return Message("done", fields, [pipeline.to_json(result), *more], made_from=result)
