"""The voltage profile shows an estimate's uncertainty, and the map its meters."""

import json
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.support.browser import find, pixels
from tests.support.snapshots import EXAMPLES
from tests.support.solving import changed
from tests.support.switched_grids import ring

ORANGE = "c2500a"
_SHADED = """(canvas) => canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data
  .filter((alpha, at) => at % 4 == 3 && alpha > 0).length"""


@pytest.mark.parametrize("model", ["balanced", "unbalanced"])
def test_the_band_in_the_profile_widens_with_the_uncertainty(page, report, model):
    def shaded(**options):
        report(ring(model), goal="state", **options)
        return page.locator("#profile canvas[role=application]").evaluate(_SHADED)

    edges = shaded()
    expect(page.locator("#profile .legend")).not_to_contain_text("Uncertainty")
    narrow, wide = shaded(load_std_percent=50), shaded(load_std_percent=150)
    assert wide - edges > 2 * (narrow - edges) > 400
    expect(page.locator("#profile .legend")).to_contain_text("Uncertainty, ± 2 standard deviations")


def test_a_snapshots_meters_are_on_the_map_and_a_rejected_one_stands_out(page, report):
    grid = json.loads((EXAMPLES / "street-estimate.json").read_text())
    report(grid)
    expect(page.locator("#grid .legend")).to_contain_text("Meter")
    expect(page.locator("#grid .legend")).not_to_contain_text("Rejected")
    assert pixels(page, "grid", ORANGE) == 0
    expect(find(page, "school")).to_contain_text("Measured1.038 puMeasured6.1 kW at load school")

    report(changed(grid, "transformers", "station", measured_p_lv_kw=-65.2))
    expect(page.locator("#grid .legend")).to_contain_text("Rejected meter")
    assert pixels(page, "grid", ORANGE) > 30
    expect(find(page, "station")).to_contain_text("Rejected−65.2 kW, low side")


def test_a_stored_feeder_shows_the_meters_of_its_latest_post(page, http, network_id):
    def post(voltages):
        buses = [{"id": "station", "measured_vm_pu": voltages}]
        body = {"timestamp": datetime.now(UTC).isoformat(), "buses": buses}
        http.post(f"/v1/networks/{network_id}/measurements", json=body).raise_for_status()

    http.put(f"/v1/networks/{network_id}", content=(EXAMPLES / "four-wire.json").read_bytes())
    post(None)
    post([1.02, 1.77, None])
    page.goto(f"{http.base_url}#network={network_id}")
    expect(find(page, "station")).to_contain_text("Rejected1.77 pu on phase b")
    post([1.021, 1.022, None])
    expect(page.locator("#grid .chosen")).to_contain_text("Measured1.022 pu on phase b")
    expect(page.locator("#grid .legend")).not_to_contain_text("Rejected")
