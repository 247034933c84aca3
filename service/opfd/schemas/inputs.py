"""The base classes and field declarations that snapshots and measurement posts share."""

from typing import Any, ClassVar, TypeVar, cast

from pydantic import BaseModel, ConfigDict
from pydantic_core import PydanticUndefined

from opfd.schemas.fields import NO_UNIT, about

MAX_ID_LENGTH = 200
LARGEST = 1e12  # This is beyond any real grid, and products of such numbers are still far from overflow.

_Model = TypeVar("_Model", bound="ByConductor")


def number(
    description: str, example: float, unit: str = NO_UNIT, *, ge: float = -LARGEST, le: float = LARGEST, **more: Any
) -> Any:
    """Declare a number field with a lower and an upper bound."""
    return about(description, example, unit, ge=ge, le=le, **more)


def limit(description: str, example: float, unit: str = NO_UNIT, **bounds: float) -> Any:
    """Declare an optional number field that sets a limit only if it is given."""
    return number(f"{description} By default there is no limit.", example, unit, default=None, **bounds)


def name(description: str, example: str, **more: Any) -> Any:
    """Declare a field that holds the id of an element."""
    return about(description, example, min_length=1, max_length=MAX_ID_LENGTH, **more)


class Strict(BaseModel):
    """The base of all input models. It refuses unknown fields, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    usual_meters: ClassVar[tuple[str, ...]] = ()
    """The meters' fields that are common in inputs without any other field of state estimation."""


class ByConductor(Strict):
    """The base of the models that hold a table's fields for unbalanced grids."""

    replaces: ClassVar[dict[str, tuple[str, ...]]] = {}
    """Maps a field to the required fields that it makes unnecessary."""


def by_replacement(model: type[_Model]) -> type[_Model]:
    """Turn a model into the alternative form of its element, such as a line that is given by matrices.

    Each key of `replaces` becomes a required field, and the fields that it replaces become optional.
    """
    for field, replaced in model.replaces.items():
        model.model_fields[field].default = PydanticUndefined
        for info in map(model.model_fields.__getitem__, replaced):
            assert info.annotation
            info.annotation, info.default = cast(Any, info.annotation | None), None
    model.model_rebuild(force=True)
    return model
