import json
import re

import pytest

from opfd.formats.snapshot.columns import SNAPSHOT
from opfd.formats.snapshot.measurements import MEASUREMENTS, apply_measurements
from opfd.formats.snapshot.reader import read_snapshot
from opfd.schemas.measurements import Measurements
from opfd.schemas.snapshot import Snapshot
from tests.support.manual import DOCS, examples_of, text_of
from tests.support.phases import solved
from tests.support.snapshots import as_body, assert_same, hamlet, network_of


def example_of(model):
    return {name: field.examples[0] for name, field in model.model_fields.items()}


def field_names(layout):
    inner = [(field.item or field).inner for field in layout.fields.values()]
    return set(layout.fields).union(*map(field_names, inner))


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
    named = set(
        re.findall(
            r"`(\w+)`", "".join(text_of(DOCS / name) for name in ("reference/snapshot.md", "reference/unbalanced.md"))
        )
    )
    assert (field_names(SNAPSHOT) | field_names(MEASUREMENTS)) - named == set()


def test_the_examples_in_the_reference_are_accepted():
    snapshot, uncertain, post, horizon = examples_of("reference/snapshot.md", "json")[:4]
    assert network_of(json.loads(snapshot) | json.loads(uncertain)).profiles.group_std.tolist() == [0.2]
    assert len(network_of(json.loads(snapshot) | {"horizon": json.loads(horizon)}).horizon.later) == 2
    applied = apply_measurements(read_snapshot(snapshot.encode()), post.encode())
    assert [warning.code for warning in applied.warnings] == ["stale_reading"]


def test_the_unbalanced_examples_are_solved():
    snapshot, service, can = map(json.loads, examples_of("reference/unbalanced.md", "json"))
    assert solved(snapshot).binding[0].phase == "a"
    snapshot["buses"] += [{"id": "cottage", "vn_kv": 0.4}, {"id": "house", "vn_kv": 0.208, "band_at": "customers"}]
    snapshot["lines"].append(service | {"from_bus": "farm"})
    can["windings"][0]["bus"] = "mv"
    snapshot["transformers"].append(can)
    assert {(row.bus, row.node) for row in solved(snapshot).nodes} > {("cottage", 4), ("house", 2), ("busbar", 4)}
