"""The page lists the sites, and charts their envelopes over a horizon."""

import math
import re
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.support.browser import find
from tests.support.sites import street_of_sites
from tests.support.solving import changed

CONTRACT = {"export_max_kw": 9, "import_max_kw": 14, "export_min_kw": 1.5, "import_min_kw": 2}


def day_of_sites(model, start):
    grid = changed(street_of_sites(model), "sites", **CONTRACT)
    series = [{"id": grid["sites"][1]["id"], "export_max_kw": [9, 4, 2], "import_min_kw": [2, 2, 3]}]
    return grid | {"timestamp": start.isoformat(), "horizon": {"step_s": 3600, "sites": series}}


@pytest.mark.parametrize("model", ["balanced", "unbalanced"])
def test_a_sites_envelope_is_charted_between_its_guarantees_and_maxima(page, report, model):
    site = report(day_of_sites(model, datetime(2026, 6, 21, 12, tzinfo=UTC)), goal="envelopes")["site_schedule"][1]
    page.locator("#sites").get_by_role("button", name=site["id"], exact=True).click()
    export, drawn = (f"{math.floor(100 * site[way][0] + 1e-6) / 100:.2f}" for way in ("export_kw", "import_kw"))
    cells = page.locator("#sites tr[aria-current] td.number")
    expect(cells).to_have_text([export, "1.50", "9.00", drawn, "2.00", "14.00"])
    expect(page.locator("#grid .chosen .subject")).to_have_text(f"Bus {site['id']}")
    expect(page.locator("#sites h4")).to_contain_text(site["id"])
    expect(page.locator("#sites path.series")).to_have_count(5)
    page.locator("#sites figure").press("End")
    expect(page.locator("#sites .readout")).to_contain_text("Period 2, 14:00 to 15:00")
    shown = re.search(r"export up to ([\d.]+)", page.locator("#sites .readout").inner_text())
    assert float(shown[1]) == pytest.approx(site["export_kw"][2], abs=1e-3)
    expect(page.locator("#sites .readout")).to_contain_text("import 3 kWMaximumexport 2 kW, import 14 kW")


def test_with_setpoints_a_site_shows_its_net_power_and_the_limit_that_it_reaches(page, report):
    grid = street_of_sites()
    name = grid["devices"][0]["site"]
    report(changed(grid, "sites", name, export_max_kw=2))
    expect(find(page, name)).to_contain_text(f"Bindingexport limit of {name}, 2 kW")
    row = page.locator("#sites tr[aria-current] > *")
    expect(row).to_have_text([name, "exports 2 kW", "0.00", "2.00", "0.00", "–", "Export limit"])
    expect(page.locator("#sites figure")).to_be_hidden()
    find(page, grid["devices"][1]["id"])
    expect(row.first).to_have_text(grid["devices"][1]["site"])


def test_a_stored_networks_limits_move_on_with_its_horizon(page, http, network_id):
    now = datetime.now(UTC)
    grid = day_of_sites("balanced", now - timedelta(minutes=90))
    http.put(f"/v1/networks/{network_id}", json=grid).raise_for_status()
    http.post(f"/v1/networks/{network_id}/measurements?goal=envelopes", json={"timestamp": now.isoformat()})
    page.goto(f"{http.base_url}#network={network_id}")
    page.locator("#sites").get_by_role("button", name=grid["sites"][1]["id"], exact=True).click()
    expect(page.locator("#sites .readout")).to_contain_text("Maximumexport 4 kW")
    expect(page.locator("#sites .readout")).to_contain_text("Mayexport up to 4 kW")
