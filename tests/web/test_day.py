"""What the view shows of a horizon."""

import csv
import json
import re
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.support.browser import choose_file, watched_page
from tests.support.snapshots import EXAMPLES
from tests.support.street import streets
from tests.support.street_day import street_day, with_a_heavy_evening

MIDNIGHT = "2025-06-21T00:00:00Z"


def chart(page, name):
    return page.locator(f"#day [data-chart={name}]")


def heights(path):
    return [float(y) for y in re.findall(r",([\d.-]+)", path.get_attribute("d"))]


def assert_drawn_to_scale(ys, values):
    low, high = values.index(min(values)), values.index(max(values))
    slope = (ys[high] - ys[low]) / (values[high] - values[low])
    assert slope < 0
    assert ys == pytest.approx([ys[low] + slope * (value - values[low]) for value in values], abs=0.2)


def test_a_day_is_told_in_a_sentence_and_plotted(page, report):
    result = report(street_day(timestamp=MIDNIGHT))
    periods = result["periods"]
    delivered, available = (4 * sum(one[field] for one in periods) for field in ("delivered_kw", "available_kw"))
    sentence = f"Optimal. Over 24 hours, generation delivers {delivered:.4g} kWh of the {available:.4g} kWh available"
    expect(page.locator(".sentence")).to_contain_text(sentence)
    for name, style, field in (
        ("power", "unused", "available_kw"),
        ("power", "given", "delivered_kw"),
        ("price", "first", "price"),
        ("voltage", "second", "vm_max_pu"),
    ):
        steps = heights(chart(page, name).locator(f"path.{style}"))[:12:2]
        assert_drawn_to_scale(steps, [one[field] for one in periods])
    battery = chart(page, "energy").locator("path.first")
    assert_drawn_to_scale(heights(battery), [2, *result["schedule"][-2]["energy_kwh"]])
    expect(chart(page, "loading")).to_contain_text("No branch has both a rating and a flow.")
    expect(page.locator("#day .broken")).to_have_count(0)

    page.locator("#day .charts").focus()
    for key in ("End", "ArrowLeft", "ArrowLeft"):
        page.keyboard.press(key)
    expect(page.locator("#day .readout")).to_contain_text("Period 3, 12:00 to 16:00")
    page.locator("#setpoints").get_by_role("button", name="battery0").click()
    expect(chart(page, "device")).to_contain_text("battery0")
    expect(page.locator("#capability .why")).to_contain_text("It holds 2 kWh of 10 kWh now.")


def test_a_limit_is_listed_once_with_its_period_and_the_grid_shows_the_first(page, report):
    result = report(street_day(24, timestamp=MIDNIGHT))
    periods = [one["period"] for one in result["binding"] if one["id"] == "b3"]
    assert len(periods) > 1
    row = page.locator("#limits tr", has_text="b3")
    expect(row.locator("[data-column=period]")).to_have_text(f"{periods[0]:02}:00 +{len(periods) - 1}")
    expect(page.locator("#grid .legend")).not_to_contain_text("Binding")
    expect(page.locator("#day")).to_contain_text("as in the first period, from 00:00")


def test_periods_that_break_a_limit_are_marked(page, report):
    report(with_a_heavy_evening(street_day()))
    expect(page.locator(".sentence")).to_contain_text("in the period from +20 h and 1 other. No schedule keeps")
    mark, whole = (chart(page, "power").locator(part).bounding_box() for part in ("rect.broken", "path.given"))
    assert (mark["x"] - whole["x"], mark["width"]) == pytest.approx((whole["width"] * 2 / 3, whole["width"] / 3), abs=5)
    expect(chart(page, "power")).to_contain_text("Hours from now")


def test_a_car_that_cannot_be_filled_is_named_as_text(page, report):
    grid = street_day(car_kwh=70)
    grid["devices"][-1]["id"] = "<b>car</b>"
    report(grid)
    expect(page.locator(".sentence")).to_contain_text("but device <b>car</b> ends with 47.6 kWh, short of the 70 kWh")
    expect(chart(page, "energy").locator(".legend .name")).to_have_text(["battery0", "<b>car</b>"])


def test_many_stores_have_a_row_each_that_can_be_chosen(page, report):
    report(street_day(batteries=19))
    picture = chart(page, "energy").locator("foreignObject")
    expect(picture.locator("canvas")).to_have_attribute("height", "20")
    box = picture.bounding_box()
    page.mouse.click(box["x"] + box["width"] * 0.75, box["y"] + box["height"] * 7.5 / 20)
    expect(chart(page, "device")).to_contain_text("battery7")
    expect(page.locator("#day .readout")).to_contain_text(re.compile("Period 4.*battery7.*of 10\u00a0kWh"))


def test_envelopes_are_plotted_without_energy_or_price(page, report):
    result = report(street_day(), goal="envelopes")
    expect(page.locator("#day figure")).to_have_count(4)
    exports = [sum(kw) for kw in zip(*(one["export_kw"] for one in result["schedule"]), strict=True)]
    assert_drawn_to_scale(heights(chart(page, "power").locator("path.given"))[:12:2], exports)


def test_an_unbalanced_grid_has_its_day_too(page, report):
    grid = json.loads((EXAMPLES / "four-wire.json").read_text())
    report(grid | {"horizon": {"step_s": 900, "devices": [{"id": "bakery", "p_max_kw": [1, 2]}]}})
    expect(page.locator(".sentence")).to_contain_text("Over 30 minutes")
    expect(chart(page, "energy")).to_contain_text("No device has a capacity.")


def test_the_clock_is_the_readers_and_the_tables_are_the_services(browser, service, http):
    grid = street_day(timestamp="2025-06-21T00:00:00")
    grid["devices"][-1]["id"] = "=car"
    job = http.post("/v1/solve", json=grid).json()["id"]
    with watched_page(browser, width=390, zone="Europe/Berlin") as page:
        page.goto(f"{service.url}/#job={job}")
        expect(page.locator("#day .readout")).to_contain_text("02:00 to 06:00")
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        for table in ("schedule", "periods"):
            with page.expect_download() as download:
                page.get_by_role("button", name=f"{table} as CSV").click()
            texts = download.value.path().read_text(), http.get(f"/v1/jobs/{job}/{table}?format=csv").text
            ours, theirs = ([list(map(cell_value, row)) for row in csv.reader(text.splitlines())] for text in texts)
            assert [row[: len(theirs[0])] for row in ours] == theirs


def cell_value(text):
    try:
        return float(text)
    except ValueError:
        return text


def test_the_example_opens_and_stores_without_a_horizon_offer_their_time(page, service):
    page.goto(service.url)
    page.get_by_role("link", name="Village over a day").click()
    expect(page.locator("#day path.series").first).to_be_visible()
    expect(page.get_by_label("Valid for")).to_be_hidden()
    page.get_by_role("combobox", name="Goal").select_option("envelopes")
    expect(page.locator("#day figure")).to_have_count(4)

    grid = street_day()
    grid["devices"][-2]["utility"] = {"kind": "linear", "weight": 100}
    choose_file(page, grid | {"horizon": None})
    page.get_by_label("Valid for").fill("7200")
    page.get_by_role("button", name="Solve again").click()
    expect(page.locator("#setpoints tr", has_text="battery0")).to_contain_text("0.95")
    expect(page.locator("#day")).to_be_hidden()


def test_a_stored_networks_schedule_is_followed_also_without_its_record(page, service, http, network_id):
    def post(**more):
        body = {"timestamp": datetime.now(UTC).isoformat()} | more
        http.post(f"/v1/networks/{network_id}/measurements?detail=setpoints", json=body).raise_for_status()

    grid = street_day()
    http.put(f"/v1/networks/{network_id}", json=grid | {"horizon": None}).raise_for_status()
    post(horizon=grid["horizon"])
    page.goto(f"{service.url}/#network={network_id}")
    expect(page.locator(".title")).to_contain_text("6 periods")
    page.get_by_role("button", name="Solve it again in full").click()
    expect(page.locator("#note")).to_contain_text("a new solve")
    expect(page.locator("#day")).to_be_visible()
    page.get_by_role("button", name="Back").click()

    page.route("**/v1/jobs/*", lambda route: route.continue_(url=f"{service.url}/v1/jobs/pruned"))
    post(horizon=street_day(8)["horizon"])
    expect(page.locator(".title")).to_contain_text("8 periods")
    expect(page.locator("#note")).to_contain_text("only its schedule")

    http.put(f"/v1/networks/{network_id}", json=streets()).raise_for_status()
    post()
    expect(page.locator("#day")).to_be_hidden()
