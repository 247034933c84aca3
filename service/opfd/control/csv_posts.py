"""Lets a measurement post come as a table in CSV."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import orjson

from opfd.control.state import State
from opfd.formats.snapshot.from_csv.documents import is_table, translate
from opfd.formats.snapshot.from_csv.places import Places
from opfd.formats.snapshot.values import read_timestamp
from opfd.formats.text.line_breaks import suspecting_lost_line_breaks
from opfd.formats.text.packing import unpack
from opfd.schemas.result import Notice
from opfd.wording import written


@contextmanager
def as_json(body: bytes, state: State, now: float) -> Iterator[tuple[bytes, list[Notice]]]:
    """Yield a post in JSON, with the warnings from reading it. Raises InputError.

    If the post is a table, the faults that are raised inside the block get its lines and columns.
    """
    if not is_table(body := unpack(body)):
        yield body, []
        return
    with suspecting_lost_line_breaks(body), (places := Places()).locating():
        post, warnings, _ = translate(body, state.tables, places)
        # A forecast brings no readings, so it must neither renew old setpoints nor make the next readings too old.
        if "horizon" in post and "timestamp" not in post:
            first = written(min(read_timestamp(post["horizon"]["start"]).timestamp(), now))
            post["timestamp"] = state.tables.timestamp if math.isfinite(state.timeline.last) else first
        yield orjson.dumps(post), warnings
