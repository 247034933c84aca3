"""Taps and envelopes: how to ask for them, and what the view shows of them."""

import csv
import json
import math
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.support.browser import choose_file, column, downloaded_csv
from tests.support.matpower_cases import THREE_BUSES
from tests.support.rural import RURAL
from tests.support.snapshots import EXAMPLES

PROMISE = "Any mix of powers inside the envelopes keeps every limit"


def village(name="village", **tap):
    grid = json.loads((EXAMPLES / f"{name}.json").read_text())
    grid["transformers"][0] |= {"tap_min": -2, "tap_max": 2, "tap_step_percent": 2.5} | tap
    return grid


def taps(page, key):
    return page.locator(f"#taps td[data-column={key}]")


def along(gauge, part):
    """Where a part begins and ends, as shares of its bar."""
    whole, box = gauge.bounding_box(), gauge.locator(part).bounding_box()
    return [(box["x"] + side * box["width"] - whole["x"]) / whole["width"] for side in (0, 1)]


@pytest.mark.parametrize("name", ["village", "four-wire"])
def test_a_tap_is_shown_in_its_range_with_where_it_was_posted(page, report, name):
    [tap] = report(village(name, tap_pos=-1, tap_controllable=True))["taps"]
    position = tap["tap_pos"]
    assert position > 0
    expect(page.locator(".sentence")).to_contain_text(f"tap of station moved from −1 to +{position}.")
    expect(taps(page, "posted")).to_have_text("−1")
    expect(taps(page, "position")).to_have_text(f"+{position}")
    expect(taps(page, "phase")).to_have_count(int(name == "four-wire"))
    for part, steps in ((".posted", -1), (".position", position)):
        assert sum(along(page.locator("#taps .gauge"), part)) / 2 == pytest.approx((steps + 2) / 4, abs=0.01)
    page.locator("#taps").get_by_role("button", name="station").click()
    expect(page.locator("#grid .chosen")).to_contain_text(f"Tap+{position} of −2 to +2, posted at −1")


def test_a_regulator_has_a_posted_position_only_if_it_is_optimised(page, report):
    report(RURAL.encode())
    expect(taps(page, "range")).to_have_text(["−16+16"] * 3)
    expect(taps(page, "posted")).to_have_count(0)
    expect(page.locator(".sentence")).not_to_contain_text("moved")

    runs = report(RURAL.encode(), taps="optimised")["runs"]
    expect(taps(page, "posted")).to_have_text(["0"] * 3)
    warm = [run for run in runs if (run["purpose"], run["stop"]) == ("warm", "converged")]
    expect(page.locator("#convergence")).to_contain_text(f"{len(warm)} warm (converged")


def test_envelopes_are_shown_against_the_ratings_and_downloaded(page, report):
    result = report(village(), goal="envelopes", load_margin_percent=20)
    envelopes = {one["id"]: one for one in result["envelopes"]}
    expect(page.locator(".sentence")).to_contain_text(f"{PROMISE}, with each load within 20% of its value.")
    expect(page.locator("#verdict")).to_contain_text("with every device at its export limit")
    expect(page.locator("#setpoints h3")).to_have_text("Envelopes")
    for name, shown in zip(column(page, "device"), column(page, "export"), strict=True):
        assert shown == f"{math.floor(100 * envelopes[name]['export_kw'] + 1e-6) / 100:.2f}"
    rows = list(csv.DictReader(downloaded_csv(page).splitlines()))
    assert list(rows[0])[:5] == ["id", "export_kw", "import_kw", "kind", "bus"]
    assert [(row["id"], float(row["export_kw"]), float(row["import_kw"])) for row in rows] == [
        tuple(one.values()) for one in result["envelopes"]
    ]

    page.get_by_label("Filter by device").fill("battery")
    battery = envelopes["battery-church-7"]
    wanted = [(5 - battery["import_kw"]) / 10, (5 + battery["export_kw"]) / 10]
    assert along(page.locator("#setpoints .gauge"), ".allowed") == pytest.approx(wanted, abs=0.01)
    page.get_by_label("Filter by device").fill("charger")
    assert (column(page, "import"), column(page, "curtailed")) == (["11.00"], ["0.00"])
    page.get_by_role("button", name="charger-school").click()
    expect(page.locator("#capability .why")).to_contain_text("It may import up to 11 kW")
    expect(page.locator("#capability path.envelope")).to_have_count(1)
    shown = page.locator(".panels").inner_text().lower()
    assert not [word for word in ("setpoint", "curtailed", "welfare", "price") if word in shown]


def test_envelopes_that_cannot_keep_a_limit_promise_nothing(page, report):
    report(village("village-evening"), goal="envelopes")
    expect(page.locator(".sentence")).to_contain_text("Even zero output violates a limit.")
    expect(page.locator(".sentence")).not_to_contain_text(PROMISE)
    expect(page.locator(".warnings")).to_contain_text("get no headroom in that direction")


def test_the_goal_the_margin_and_the_taps_can_be_chosen_and_a_refusal_mended(page, service):
    page.goto(service.url)
    choose_file(page, village())
    goal, choice = (page.get_by_role("combobox", name=name) for name in ("Goal", "Taps"))
    choice.select_option("optimised")
    expect(taps(page, "posted")).to_have_text("0")
    expect(page.get_by_label("Load margin")).to_be_hidden()
    goal.select_option("envelopes")
    expect(page.locator("#setpoints h3")).to_have_text("Envelopes")
    expect(taps(page, "posted")).to_have_text("0")
    page.get_by_label("Load margin").fill("15")
    choice.select_option("held")
    expect(page.locator(".sentence")).to_contain_text("within 15% of its value")
    goal.select_option(label="Setpoints")  # which a margin would be refused with
    expect(page.locator("#setpoints h3")).to_have_text("Setpoints")

    page.get_by_role("link", name="Open…").click()
    page.locator("#jobs a", has_text="solve for envelopes").first.click()
    expect(page.locator(".sentence")).to_contain_text("within 15% of its value")

    choose_file(page, THREE_BUSES.encode(), "case.m")
    expect(page.locator(".title")).to_contain_text("MATPOWER")
    goal.select_option("envelopes")
    expect(page.locator("#problem")).to_contain_text("need a source")
    goal.select_option(label="Setpoints")
    expect(page.locator("#verdict")).to_be_visible()


def test_a_stored_networks_envelopes_are_followed_and_solved_again_as_envelopes(page, service, http, network_id):
    http.put(f"/v1/networks/{network_id}", json=village()).raise_for_status()
    options = {"goal": "envelopes", "load_margin_percent": 10, "detail": "setpoints"}
    post = {"timestamp": datetime.now(UTC).isoformat()}
    http.post(f"/v1/networks/{network_id}/measurements", json=post, params=options).raise_for_status()
    page.goto(f"{service.url}/#network={network_id}")
    expect(page.locator("#live")).to_contain_text("These envelopes are valid until")
    page.get_by_role("button", name="Solve it again in full").click()
    expect(page.locator("#note")).to_contain_text("Its envelopes were sent to no device.")
    expect(page.locator("#verdict")).to_contain_text("narrows the envelopes most")
    expect(page.locator("#verdict")).to_contain_text("within 10% of its value")
