"""Declares a field together with its description, its unit and an example."""

from typing import Any

from pydantic import Field

NO_UNIT = "none"


def about(description: str, example: Any, unit: str = NO_UNIT, **constraints: Any) -> Any:
    """Return a Pydantic field. Its unit appears in the OpenAPI document as `x-unit`."""
    return Field(description=description, examples=[example], json_schema_extra={"x-unit": unit}, **constraints)
