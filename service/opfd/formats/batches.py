"""Cuts a batch of measurement posts into the texts of its posts.

Each post keeps its own text, so that it is read exactly as it would be alone, and a fault in it spoils no other.
"""

import json
import re
from collections import deque
from typing import Annotated, Any, Generic, NamedTuple, NoReturn, TypeVar

import msgspec

from opfd.formats.text.encodings import to_utf8
from opfd.formats.text.json.outline import check_size
from opfd.formats.text.json.parse import parse_json
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_POSTS

_OPENING = re.compile(r'\s*\{\s*"posts"\s*:\s*\[\s*', re.IGNORECASE | re.ASCII)
_COMMA = re.compile(r"\s*,\s*", re.ASCII)
_CLOSING = re.compile(r"\s*\]\s*\}\s*\Z", re.ASCII)
_FIRST_ROW = re.compile(rb'"?\w[^{\[\n]{0,200}[,;\t]')
_LONGEST_NAME = 256
_TOO_MANY = f"The batch has more than {MAX_POSTS:,} posts. Send them in several batches."
_Item = TypeVar("_Item")


class Post(NamedTuple):
    network_id: str | None  # None unless the post names exactly one network
    text: bytes


class _Named(msgspec.Struct, gc=False):
    network_id: Annotated[str, msgspec.Meta(min_length=1, max_length=_LONGEST_NAME)]


class _Batch(msgspec.Struct, Generic[_Item], forbid_unknown_fields=True):
    posts: list[_Item]


def split_batch(body: bytes) -> list[Post]:
    """Return the posts of a batch, which may be packed and in any encoding. Raises InputError."""
    data = to_utf8(body)
    check_size(data)
    return _split_quickly(data) or _split_thoroughly(data)


def _split_quickly(data: bytes) -> list[Post] | None:
    """Split a batch in strict JSON whose posts all have a `network_id`, or return None for any other."""
    try:
        named = msgspec.json.decode(data, type=_Batch[_Named]).posts
    except (msgspec.DecodeError, RecursionError):
        return None
    if len(named) > MAX_POSTS:
        raise InputError(413, _TOO_MANY)
    if data.count(b'"posts"') > 1:  # msgspec would keep only the last of a repeated key
        return None
    texts = msgspec.json.decode(data, type=_Batch[msgspec.Raw]).posts
    return [Post(post.network_id, bytes(text)) for post, text in zip(named, texts, strict=True)]


def _split_thoroughly(data: bytes) -> list[Post]:
    """Split a batch whose posts may have NaN or any other fault that leaves their end recognisable."""
    text, posts = data.decode(), list[Post]()
    # The decoder builds no objects and converts no numbers. The last object that it completes is the post itself.
    last_object: deque[list[tuple[str, Any]]] = deque(maxlen=1)
    decoder = json.JSONDecoder(object_pairs_hook=last_object.append, parse_int=str, parse_float=len)
    before, end = _OPENING.match(text), 0
    if before and _CLOSING.match(text, before.end()):
        return []
    while before:
        if len(posts) == MAX_POSTS:
            raise InputError(413, _TOO_MANY)
        try:
            _, end = decoder.raw_decode(text, before.end())
        except (ValueError, RecursionError):
            _refuse(data)
        own = text[before.end() : end]
        posts.append(Post(_network_of(last_object[0]) if own.startswith("{") else None, own.encode()))
        before = _COMMA.match(text, end)
    if not (posts and _CLOSING.match(text, end)):
        _refuse(data)
    return posts


def _network_of(pairs: list[tuple[str, Any]]) -> str | None:
    """Return the `network_id` among a post's fields. A whole number counts as text, as it does for any id."""
    match [value for key, value in pairs if key.strip().lower() == "network_id"]:
        case [str(name)] if name and not re.search("[\ud800-\udfff]", name):
            return name[:_LONGEST_NAME]
    return None


def _refuse(data: bytes) -> NoReturn:
    """Raise the InputError for text that is not JSON, or else for JSON that is not a batch."""
    if _FIRST_ROW.match(data):
        raise InputError(400, "A batch must be JSON. Post a table in CSV to /v1/networks/{id}/measurements.")
    parse_json(data, allow_nan=True)
    raise InputError(422, 'A batch must be {"posts": [...]}, with a list of measurement posts and no other field.')
