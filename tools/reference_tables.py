"""Generates the tables of docs/reference from the schemas, the settings and the catalogue of warning codes.

`python -m tools.reference_tables` rewrites the tables in place. With `--check` it changes nothing, and fails if one is
out of date. Cog finds each table between two comments, of which the first calls a function of this module:

    <!-- [[[cog fields("snapshot.Bus") ]]] -->
    <!-- [[[end]]] -->
"""

import inspect
import json
import math
import pkgutil
import sys
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, get_args

from cogapp import Cog
from pydantic import BaseModel

from opfd.schemas.estimation import MEASURED, Timestamped
from opfd.schemas.fields import NO_UNIT
from opfd.schemas.inputs import LARGEST, Strict
from opfd.schemas.measurements import Measurements, Reading
from opfd.schemas.warning_codes import CATALOGUE
from opfd.settings import PREFIX, Settings

REFERENCE = Path(__file__).parents[1] / "docs" / "reference"

Schema = dict[str, Any]

_TYPES = {
    "number": ("number", "numbers"),
    "integer": ("integer", "integers"),
    "boolean": ("boolean", "booleans"),
    "string": ("text", "texts"),
    "object": ("object", "objects"),
}
_NO_FIXED_UNIT = (NO_UNIT, "any", "see unit", "welfare")


def fields(*models: str, heading: str = "Field") -> None:
    """Print the input fields that these models declare themselves, without those that they inherit."""
    rows = [
        (f"`{name}`", _values(schema, _largest(model)), _default(model, name), schema["description"])
        for model in map(_model, models)
        for name, schema in _own_properties(model).items()
    ]
    _print_table((heading, "Values", "Default", "Meaning"), rows)


def response_fields(*models: str) -> None:
    """Print the fields that these models of a response declare themselves. They have no column for the default."""
    rows = [
        (f"`{name}`", _values(schema), schema["description"])
        for model in map(_model, models)
        for name, schema in _own_properties(model).items()
    ]
    _print_table(("Field", "Values", "Meaning"), rows)


def changeable_fields(model: str) -> None:
    """Print which fields of the snapshot each table of a measurement post or of a horizon can change."""
    rows = []
    for table, element in _tables(_model(model)).items():
        names = [name for name in element.model_fields if name not in Reading.model_fields | Timestamped.model_fields]
        rows.append((f"`{table}`", ", ".join(f"`{name}`" for name in names if not name.startswith(MEASURED))))
    _print_table(("Table", "Fields"), rows)


def meter_fields() -> None:
    """Print the meters' fields, which snapshots and measurement posts share."""
    rows = [
        (f"`{table}`", f"`{name}`", _values(schema, LARGEST), schema["description"])
        for table, element in _tables(Measurements).items()
        for name, schema in _properties(element).items()
        if name.startswith(MEASURED)
    ]
    _print_table(("Table", "Field", "Values", "Meaning"), rows)


def settings(first: str, last: str) -> None:
    """Print the settings from `first` to `last`, in the order in which they are declared."""
    names, schemas = list(Settings.model_fields), _properties(Settings)
    rows = [
        (f"`{PREFIX}{name.upper()}`", _values(schemas[name]), _default(Settings, name), schemas[name]["description"])
        for name in names[names.index(first) : names.index(last) + 1]
    ]
    _print_table(("Variable", "Values", "Default", "Meaning"), rows)


def warning_codes(topic: str) -> None:
    """Print the warning codes of one topic of the catalogue."""
    rows = [(f"`{code}`", meaning, advice) for code, (meaning, advice) in CATALOGUE[topic].items()]
    _print_table(("Code", "Meaning", "What to do"), rows)


def _model(name: str) -> type[BaseModel]:
    model: type[BaseModel] = pkgutil.resolve_name(f"opfd.schemas.{name}")
    return model


@cache
def _properties(model: type[BaseModel]) -> dict[str, Schema]:
    """Return the JSON schema of each field, with the description that Pydantic omits if it repeats a docstring."""
    schemas = model.model_json_schema()["properties"]
    return {name: schemas[name] | {"description": field.description} for name, field in model.model_fields.items()}


def _own_properties(model: type[BaseModel]) -> dict[str, Schema]:
    return {name: _properties(model)[name] for name in inspect.get_annotations(model) if name in model.model_fields}


def _tables(model: type[BaseModel]) -> dict[str, type[BaseModel]]:
    """Return the model of the elements of each field that is annotated as `list[Element] | None`."""
    return {
        name: element
        for name, field in model.model_fields.items()
        for alternative in get_args(field.annotation)
        for element in get_args(alternative)
        if isinstance(element, type) and issubclass(element, BaseModel)
    }


def _default(model: type[BaseModel], name: str) -> str:
    """Return the cell for a field's default. It is empty if the description has to explain the default."""
    field = model.model_fields[name]
    if field.is_required():
        return "required"
    if field.default is None or field.default_factory:
        return ""
    if isinstance(field.default, bool):
        return f"`{json.dumps(field.default)}`"
    return f"`{field.default}`" if isinstance(field.default, str) else _number(field.default)


def _largest(model: type[BaseModel]) -> float:
    """Return the bound that all numbers of this model share, which the manual states once and not in every row."""
    return LARGEST if issubclass(model, Strict) else math.inf


def _values(schema: Schema, largest: float = math.inf) -> str:
    """Describe a field's type, range and unit, as in "number, 0 to 2 pu"."""
    alternatives = _alternatives(schema)
    text = " or ".join(_type(one) for one in alternatives)
    bounds = _bounds(alternatives[0], largest)
    unit = "" if schema.get("x-unit", NO_UNIT) in _NO_FIXED_UNIT else schema["x-unit"]
    if bounds:
        return f"{text}, {bounds} {unit}".rstrip()
    return f"{text} in {unit}" if unit else text


def _alternatives(schema: Schema) -> list[Schema]:
    return [one for one in schema.get("anyOf", [schema]) if one.get("type") != "null"]


def _type(schema: Schema, *, plural: bool = False) -> str:
    if "enum" in schema:
        return ", ".join(f"`{choice}`" for choice in schema["enum"])
    if schema.get("type") == "array":
        return f"{'lists' if plural else 'list'} of {_type(_alternatives(schema['items'])[0], plural=True)}"
    if schema.get("format") == "date-time":
        return "time in ISO 8601"
    return _TYPES[schema.get("type", "object")][plural]


def _bounds(schema: Schema, largest: float) -> str:
    """Describe a number's range, leaving out any bound whose size is `largest` or more."""
    least, above, most = (
        _number(schema[key]) if abs(schema.get(key, largest)) < largest else None
        for key in ("minimum", "exclusiveMinimum", "maximum")
    )
    if least and most:
        return f"{least} to {most}"
    parts = (least and f"at least {least}", above and f"above {above}", most and f"at most {most}")
    return " and ".join(filter(None, parts))


def _number(value: float) -> str:
    """Write a number as it could be typed into JSON or a query, such as 0.95 or 1e-6."""
    mantissa, _, exponent = f"{value:g}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def _print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    # Markdown needs a blank line between the table and each of the comments around it.
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("|" + "|".join(f" {cell} ".replace("|", r"\|") if cell else " " for cell in row) + "|")
    print()


def main(arguments: Sequence[str] = (), folder: Path = REFERENCE) -> int:
    """Rewrite the tables of the folder's pages, or with `--check` compare them. Return the exit code."""
    mode = ["--diff", "--check-fail-msg=Run `make docs`."] if "--check" in arguments else ["-r"]
    options = ["-P", "-U", "-n", "utf-8", "--verbosity=1", "-p", "from tools.reference_tables import *"]
    pages = sorted(map(str, folder.glob("*.md")))
    return int(Cog().main(["cog", *arguments, *mode, *options, *pages]))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
