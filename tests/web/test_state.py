"""The page on `goal=state`, and on results that carry an estimate."""

from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from opfd import pipeline
from tests.support.estimates import with_estimate
from tests.support.phases import suburb
from tests.support.solving import street


@pytest.fixture
def estimated(monkeypatch):
    build = pipeline.build_result
    monkeypatch.setattr(pipeline, "build_result", lambda *given: with_estimate(build(*given)))


@pytest.mark.parametrize("grid", [street, suburb])
def test_a_state_is_not_shown_as_setpoints(page, report, estimated, grid):
    report(grid(), goal="state")
    expect(page.locator("#verdict")).to_contain_text("limits. This is the present state of the grid")
    expect(page.locator("#verdict")).to_contain_text("± 1.5%")
    expect(page.locator("#setpoints h3")).to_have_text("Outputs")
    assert "setpoint" not in page.locator("#view").inner_text().lower()


def test_a_binding_limit_shows_its_margin(page, report, estimated):
    report(street())
    expect(page.locator("#limits")).to_contain_text("Margin")
    expect(page.locator("#limits")).to_contain_text("0.0035 pu")


def test_a_network_shows_its_state_only_until_it_has_setpoints(page, http, network_id):
    def post(**params):
        body = {"timestamp": datetime.now(UTC).isoformat()}
        return http.post(f"/v1/networks/{network_id}/measurements", json=body, params=params).json()["id"]

    http.put(f"/v1/networks/{network_id}", json=street())
    post(goal="state")
    page.goto(f"{http.base_url}#network={network_id}")
    expect(page.locator("#verdict .sentence strong")).to_have_text("Outside limits.")
    told = post()
    post(goal="state")
    page.reload()
    expect(page.locator("#view")).to_contain_text("Later posts have asked only for the state.")
    expect(page.locator("#view")).to_contain_text(told)
