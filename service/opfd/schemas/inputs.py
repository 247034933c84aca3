"""What the models of a snapshot and of measurements are made of."""

from typing import Any, ClassVar, TypeVar, cast

from pydantic import BaseModel, ConfigDict
from pydantic_core import PydanticUndefined

from opfd.schemas.fields import NO_UNIT, about

MAX_ID_LENGTH = 200
LARGEST = 1e12  # beyond any real grid, yet products of such numbers stay far from overflow

_Model = TypeVar("_Model", bound="ByConductor")


def number(
    description: str, example: float, unit: str = NO_UNIT, *, ge: float = -LARGEST, le: float = LARGEST, **more: Any
) -> Any:
    return about(description, example, unit, ge=ge, le=le, **more)


def limit(description: str, example: float, unit: str = NO_UNIT, **bounds: float) -> Any:
    return number(f"{description} No limit if not given.", example, unit, default=None, **bounds)


def name(description: str, example: str, **more: Any) -> Any:
    return about(description, example, min_length=1, max_length=MAX_ID_LENGTH, **more)


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


class ByConductor(Strict):
    """The fields of a table that a balanced grid has no use for."""

    replaces: ClassVar[dict[str, tuple[str, ...]]] = {}
    """By one of these fields: those of the table that are required unless it is given."""


def by_replacement(model: type[_Model]) -> type[_Model]:
    """Makes it the other form of its table's element: it needs what `replaces` fields, and does not need those."""
    for field, replaced in model.replaces.items():
        model.model_fields[field].default = PydanticUndefined
        for info in map(model.model_fields.__getitem__, replaced):
            assert info.annotation
            info.annotation, info.default = cast(Any, info.annotation | None), None
    model.model_rebuild(force=True)
    return model
