"""`python -m opfd.api.openapi > openapi/openapi.json` writes the repository's copy of the OpenAPI document."""

import sys

import orjson

from opfd.api.app import make_app


def as_text() -> bytes:
    return orjson.dumps(make_app().openapi(), option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)


if __name__ == "__main__":
    sys.stdout.buffer.write(as_text())
