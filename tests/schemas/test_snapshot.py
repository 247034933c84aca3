import re
from pathlib import Path

import pytest

from opfd.formats.snapshot.columns import SNAPSHOT
from opfd.formats.snapshot.measurements import MEASUREMENTS, apply_measurements
from opfd.formats.snapshot.reader import read_snapshot
from opfd.schemas.measurements import Measurements
from opfd.schemas.snapshot import Snapshot
from tests.support.snapshots import as_body, assert_same, hamlet, network_of

PAGE = Path(__file__).parents[2] / "docs" / "snapshot.md"


def example_of(model):
    return {name: field.examples[0] for name, field in model.model_fields.items()}


def field_names(layout):
    return {name for field in layout.fields.values() for name in (field.name, *field_names(field.inner))}


@pytest.mark.parametrize("model", [Snapshot, Measurements])
def test_every_field_has_a_description_a_unit_and_an_example(model):
    schema = model.model_json_schema()
    for part in (schema, *schema["$defs"].values()):
        for name, field in part["properties"].items():
            assert all(field.get(key) for key in ("description", "x-unit", "examples")), name


def test_the_examples_of_the_schemas_work_together():
    tables = read_snapshot(as_body(example_of(Snapshot)))
    assert apply_measurements(tables, as_body(example_of(Measurements))).tables.devices["p_max_kw"].tolist() == [96]


def test_what_the_model_writes_is_read_the_same():
    assert_same(network_of(Snapshot.model_validate(hamlet()).model_dump_json().encode()), network_of(hamlet()))


def test_the_reference_names_every_field():
    named = set(re.findall(r"`(\w+)`", PAGE.read_text(encoding="utf-8")))
    assert (field_names(SNAPSHOT) | field_names(MEASUREMENTS)) - named == set()


def test_the_examples_in_the_reference_are_accepted():
    snapshot, post = re.findall(r"```json\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)[:2]
    applied = apply_measurements(read_snapshot(snapshot.encode()), post.encode())
    assert [warning.code for warning in applied.warnings] == ["stale_reading"]
