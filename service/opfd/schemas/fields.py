"""One way to declare a field, so that none lacks its description, unit or example."""

from typing import Any

from pydantic import Field

NO_UNIT = "none"


def about(description: str, example: Any, unit: str = NO_UNIT, **constraints: Any) -> Any:
    """A Pydantic field. The unit appears in the OpenAPI document as `x-unit`."""
    return Field(description=description, examples=[example], json_schema_extra={"x-unit": unit}, **constraints)
