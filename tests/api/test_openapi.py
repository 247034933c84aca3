import json
import re
from pathlib import Path

import hypothesis
import pytest
import schemathesis
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from opfd.api.openapi import as_text
from tests.support.street import streets

COMMITTED = Path(__file__).parents[2] / "openapi" / "openapi.json"
DOCUMENT = json.loads(COMMITTED.read_bytes())
OPERATIONS = [(path, method) for path, methods in DOCUMENT["paths"].items() for method in methods]


def test_the_committed_document_is_current(http):
    advice = "Run: python -m opfd.api.openapi > openapi/openapi.json"
    assert json.loads(as_text()) == DOCUMENT, advice
    assert http.get("/openapi.json").json() == DOCUMENT


def test_every_field_has_a_description_a_unit_and_an_example():
    schemas = DOCUMENT["components"]["schemas"]
    for model, schema in schemas.items():
        for name, field in schema["properties"].items():
            inherited = schemas.get(field.get("$ref", "").rpartition("/")[2], {})
            assert {"description", "x-unit", "examples"} <= {*field, *inherited}, f"{model}.{name}"


def test_the_docs_page_loads_nothing_from_elsewhere(http):
    page = http.get("/docs").text
    assert "://" not in page
    assets = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert len(assets) == 3
    assert [http.get(asset).status_code for asset in assets] == [200] * 3


def test_the_documents_examples_run_the_loop(http, network_id):
    """They are what "Try it out" sends."""
    snapshot, post = (
        {name: field["examples"][0] for name, field in DOCUMENT["components"]["schemas"][model]["properties"].items()}
        for model in ("Snapshot", "Measurements")
    )
    assert http.put(f"/v1/networks/{network_id}", json=snapshot).status_code == 201
    assert http.post(f"/v1/networks/{network_id}/measurements", json=post).json()["status"] == "optimal"


@pytest.fixture(scope="module")
def schema():
    config = schemathesis.Config.from_dict({"generation": {"mode": "all"}})
    return schemathesis.openapi.from_dict(DOCUMENT, config=config)


@pytest.mark.parametrize(("path", "method"), OPERATIONS)
def test_generated_requests_get_documented_answers(service, schema, network_id, path, method):
    service.http.put(f"/v1/networks/{network_id}", json=streets())
    existing = {"network_id": network_id, "job_id": service.http.post("/v1/solve", json=streets()).json()["id"]}
    checks = [status_code_conformance, content_type_conformance, response_schema_conformance]
    strategies = [schema[path][method].as_strategy(generation_mode=mode) for mode in schemathesis.GenerationMode]

    @hypothesis.settings(
        max_examples=25,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(case=hypothesis.strategies.one_of(strategies), aim=hypothesis.strategies.booleans())
    def ask(case, aim):
        if aim and case.path_parameters:
            case.path_parameters = {name: existing[name] for name in case.path_parameters}
        reply = case.call(base_url=service.url, proxies={"http": None})
        assert reply.status_code < 500, reply.text
        case.validate_response(reply, checks=checks)

    ask()
