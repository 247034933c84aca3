"""The view of all networks, a network's history, and following a network through a dead link or a change of key."""

import re

import pytest
from playwright.sync_api import expect

from opfd.store.engines import file_engine, writing
from tests.support.fleet import add_networks, outcome
from tests.support.link import Link
from tests.support.service import start_service
from tests.support.street import streets
from tests.web.following import TOO_LOW, hurry, post, shows

WRITER, READER = "the-key-of-the-adapter", "the-key-of-the-control-room"


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """A service with keys and 1,000 networks, of which two near the end of the alphabet are in trouble."""
    path = tmp_path_factory.mktemp("fleet") / "opfd.db"
    with start_service(path.parent, api_keys=f"{WRITER},{READER}:ro") as service:
        service.http.headers["authorization"] = f"Bearer {WRITER}"
        with writing(engine := file_engine(path)) as connection:
            add_networks(connection, {f"feeder-{n:03}": outcome(warnings=n % 2) for n in range(997)})
        engine.dispose()
        for name in ("<i>live<i>", "west-silent", "west-tight"):
            service.http.put(f"/v1/networks/{name}", json=streets()).raise_for_status()
        post(service.http, "<i>live<i>", detail="setpoints")
        post(service.http, "west-silent", age_s=4000)
        post(service.http, "west-tight", {"buses": TOO_LOW})
        yield service


def give_key(page, key):
    page.get_by_label("API key", exact=True).fill(key)
    page.keyboard.press("Enter")


def test_among_a_thousand_networks_the_infeasible_and_the_silent_one_are_on_the_first_screen(page, fleet):
    page.clock.install()
    page.goto(fleet.url)
    give_key(page, READER)
    expect(page.locator("#networks a").nth(1)).to_contain_text("west-silentExpired")
    page.get_by_role("link", name="Networks", exact=True).click()
    rows = page.locator("#overview tbody tr")
    expect(rows).to_have_count(50)
    for row, text in enumerate(("west-tightInfeasible", "west-silentExpired")):
        expect(rows.nth(row)).to_contain_text(text)
        expect(rows.nth(row)).to_be_in_viewport()
    expect(page.locator(".tally button")).to_have_text(["1,000 networks", "2 in trouble", "1 infeasible", "1 expired"])
    expect(page).to_have_title("2 in trouble · Networks · opfd")

    page.get_by_role("button", name="Next").click()
    expect(page.locator("#overview .pager")).to_contain_text("51–100 of 1,000")
    page.get_by_role("button", name="1 expired").click()
    expect(rows.locator("a")).to_have_text(["west-silent"])
    page.get_by_label("Expiry").select_option("")
    page.get_by_label("Name").fill("<I>")
    expect(rows.locator("a")).to_have_text(["<i>live<i>"])
    page.get_by_label("Name").fill("West")
    page.get_by_label("Status").select_option("infeasible")
    expect(rows.locator("a")).to_have_text(["west-tight"])
    rows.locator("a").click()
    expect(page.locator(".sentence strong")).to_have_text("Infeasible.")
    page.go_back()
    expect(page.get_by_label("Name")).to_have_value("West")

    post(fleet.http, "west-tight", {"buses": [{"id": "b0", "v_min_pu": 0.9, "v_max_pu": 1.1}]})
    hurry(page, shows(page, "#overview", "No network passes these filters."))


def test_a_networks_history_shows_each_figure_and_grows(page, service, http, network_id):
    http.put(f"/v1/networks/{network_id}", json=streets())
    for age_s in (900, 60, 50, 40):
        post(http, network_id, age_s=age_s)
    page.clock.install()
    page.goto(f"{service.url}/#network={network_id}")
    latest = http.get(f"/v1/networks/{network_id}/history").json()["history"][0]
    expect(page.locator("#history h4")).to_contain_text(
        [f"voltage {latest['vm_max_pu']:.3f} pu", "Highest loading", f"{latest['curtailed_kw']:.3g}", "Status"]
    )
    assert page.locator("#history path.series").first.get_attribute("d").count("M") == 2  # silence is a gap
    post(http, network_id, {"buses": TOO_LOW})
    hurry(page, shows(page, "#history", "5 posts since"))
    expect(page.locator(".spells li")).to_contain_text(["Infeasible1 post from", "Optimal4 posts from"])
    expect(page.locator("#history rect.broken").first).to_be_visible()


@pytest.mark.parametrize("address", ["network={}", "view=networks&name={}"])
def test_a_link_that_hangs_is_noticed_and_so_is_its_return(page, service, http, network_id, address):
    http.put(f"/v1/networks/{network_id}", json=streets())
    post(http, network_id)
    page.clock.install()
    with Link(service.url) as link:
        page.goto(f"{link.url}/#{address.format(network_id)}")
        hurry(page, shows(page, "#verdict, #overview tbody", "Optimal"))
        link.hangs = True
        hurry(page, lambda: link.swallowed)
        assert hurry(page, shows(page, "main", "Not up to date.")) <= 7
        expect(page).to_have_title(re.compile("^Not up to date"))
        post(http, network_id, {"buses": TOO_LOW})
        link.hangs = False
        hurry(page, shows(page, "#verdict, #overview tbody", "Infeasible"))
        expect(page).not_to_have_title(re.compile("^Not up to date"))


def test_the_page_follows_at_once_after_waiting_for_a_key(page, fleet):
    page.clock.install()
    page.goto(f"{fleet.url}/#network=<i>live<i>")
    give_key(page, READER)
    expect(page.locator("#live")).to_contain_text("Following")
    page.route("**/description", lambda route: route.fulfill(status=401, json={}), times=1)
    first = post(fleet.http, "<i>live<i>", detail="setpoints")
    hurry(page, page.get_by_role("dialog").is_visible)
    page.clock.fast_forward(30_000)
    give_key(page, READER)
    expect(page.locator("#view .title")).to_contain_text(first["id"])
    second = post(fleet.http, "<i>live<i>", detail="setpoints")
    expect(page.locator("#view .title")).to_contain_text(second["id"], timeout=10_000)  # a rest would last 20 s


def test_a_solve_that_a_read_only_key_may_not_make_leaves_the_network_followed(page, fleet):
    page.clock.install()
    page.goto(f"{fleet.url}/#network=<i>live<i>")
    give_key(page, READER)
    page.get_by_role("button", name="Solve it again in full").click()
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("#aside")).to_contain_text("This API key is read-only, and solving needs a read-write key.")
    hurry(page, shows(page, "#view .title", post(fleet.http, "<i>live<i>", detail="setpoints")["id"]))

    page.get_by_role("button", name="Solve it again in full").click()
    give_key(page, WRITER)
    expect(page.locator("#note")).to_contain_text("This is a new solve")
