"""Parses query parameters. An unknown one is refused, so that a misspelt option never falls back to its default."""

import difflib
from functools import lru_cache
from typing import TypeVar, cast
from urllib.parse import parse_qsl

from pydantic import BaseModel, ValidationError
from starlette.requests import Request

from opfd.schemas.options import VALID_FOR_S, Options
from opfd.schemas.problem import MAX_FAULTS, Fault, InputError

Model = TypeVar("Model", bound=BaseModel)

_QUOTED = 60  # most characters of a name or value that a message quotes


class NoQuery(BaseModel):
    """The query of a route that takes no parameters."""


def query_of(request: Request, model: type[Model]) -> Model:
    """Parse the request's query string into `model`. Raises InputError."""
    return cast(Model, _parse(request.scope["query_string"], model))


@lru_cache(maxsize=256)
def options_as_json(options: Options, valid_for_s: float = VALID_FOR_S) -> str:
    """Return the options as the JSON that workers and the database take.

    `valid_for_s` is the service's default, which applies if the options do not set it.
    """
    if options.valid_for_s is None and valid_for_s != VALID_FOR_S:
        options = options.model_copy(update={"valid_for_s": valid_for_s})
    return options.model_dump_json(include=set(Options.model_fields))


@lru_cache(maxsize=256)
def _parse(query: bytes, model: type[BaseModel]) -> BaseModel:
    values: dict[str, str] = {}
    faults: list[str] = []
    for given, value in parse_qsl(query.decode(errors="replace"), keep_blank_values=True):
        if len(faults) > MAX_FAULTS:
            break
        name = given.lower()
        if name not in model.model_fields:
            faults.append(_unknown(given, list(model.model_fields)))
        elif values.setdefault(name, value) != value:
            faults.append(f"The query parameter {name} is given twice. Keep one.")
    try:
        parsed = model.model_validate(values)
    except ValidationError as error:
        for fault in error.errors():
            wanted = fault["msg"].replace("Input should", "It should").replace("String should", "It should")
            faults.append(f"The query parameter {fault['loc'][0]} is {str(fault['input'])[:_QUOTED]!r}. {wanted}.")
    if faults:
        raise InputError.listing("The query", [Fault(message=message) for message in faults])
    return parsed


def _unknown(name: str, known: list[str]) -> str:
    """Return the message for an unknown parameter, with the nearest known name if there is one."""
    start = name[:_QUOTED].lower()
    nearest = [other for other in known if other.startswith(start)] or difflib.get_close_matches(start, known, n=1)
    advice = f"Did you mean {nearest[0]!r}?" if nearest else f"This route takes {', '.join(known) or 'none'}."
    return f"There is no query parameter {name[:_QUOTED]!r}. {advice}"
