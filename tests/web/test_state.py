"""The page on `goal=state`, and on results that carry an estimate."""

from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.support.phases import suburb
from tests.support.solving import street


@pytest.mark.parametrize("grid", [street, suburb])
def test_a_state_is_not_shown_as_setpoints(page, report, grid):
    result = report(grid(), goal="state", load_std_percent=50)
    highest = max(result["lines"] + result["transformers"], key=lambda row: row["loading_percent"] or 0)
    expect(page.locator("#verdict")).to_contain_text("limits. This is the present state of the grid")
    expect(page.locator("#verdict")).to_contain_text(f"± {highest['loading_std_percent']:.1f}%")
    expect(page.locator("#setpoints h3")).to_have_text("Outputs")
    assert "setpoint" not in page.locator("#view").inner_text().lower()


def test_a_binding_limit_shows_its_margin(page, report):
    result = report(street(), load_std_percent=50)
    margin = next(row["margin"] for row in result["binding"] if row["limit"] == "v_max")
    expect(page.locator("#limits")).to_contain_text("Margin")
    expect(page.locator("#limits")).to_contain_text(f"{margin:.4f} pu")
    expect(page.locator("#verdict")).to_contain_text(f"with a margin of {margin:.4f} pu")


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
