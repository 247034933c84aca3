import importlib
import inspect
import pkgutil

from pydantic import BaseModel

import opfd.schemas
from opfd.settings import Settings


def all_models():
    for found in pkgutil.iter_modules(opfd.schemas.__path__, "opfd.schemas."):
        for _, model in inspect.getmembers(importlib.import_module(found.name), inspect.isclass):
            if issubclass(model, BaseModel) and model.__module__ == found.name:
                yield model


def test_every_field_and_setting_has_a_description_that_ends_with_a_full_stop():
    lacking = [
        f"{model.__name__}.{name}"
        for model in (*all_models(), Settings)
        for name, field in model.model_fields.items()
        if not (field.description or "").endswith(".")
    ]
    assert lacking == []
