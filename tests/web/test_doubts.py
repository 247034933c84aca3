"""A calm result is not shown as the grid's condition if a later post contradicts it, or if nothing follows the grid."""

import pytest
from playwright.sync_api import expect

from tests.support.link import Link
from tests.support.sites import street_of_sites
from tests.support.street import streets
from tests.web.following import TOO_LOW, headline, hurry, post, shows


def follow(page, url, network_id):
    page.clock.install()
    page.goto(f"{url}/#network={network_id}")
    expect(page.locator("#history")).to_contain_text("since")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"buses": TOO_LOW}, "Outside limits now"),
        (
            {
                "lines": [{"id": "cable9", "in_service": False}],
                "buses": [{"id": f"b{n}", "v_max_pu": 1.5} for n in range(9)],
            },
            "Load disconnected now",
        ),
    ],
)
def test_a_later_state_in_trouble_overrules_calm_setpoints(page, service, http, network_id, change, words):
    http.put(f"/v1/networks/{network_id}", json=streets())
    post(http, network_id)
    follow(page, service.url, network_id)
    post(http, network_id, change, goal="state")
    hurry(page, shows(page, "#verdict", words))
    expect(page).to_have_title(f"{words} · {network_id} · opfd")
    expect(page.locator("#setpoints .caveat")).to_contain_text(f"{words}. These setpoints may not keep the grid")
    hurry(page, shows(page, "#view .title", post(http, network_id)["id"]))
    expect(headline(page)).not_to_contain_text("now")


@pytest.mark.parametrize("has_setpoints", [True, False])
def test_the_list_shows_a_state_in_trouble_until_the_next_post(page, service, http, network_id, has_setpoints):
    http.put(f"/v1/networks/{network_id}", json=streets())
    if has_setpoints:
        post(http, network_id)
    post(http, network_id, {"buses": TOO_LOW}, goal="state")
    page.clock.install()
    page.goto(f"{service.url}/#view=networks&name={network_id}")
    row = page.locator("#overview tbody tr").filter(has=page.get_by_text(network_id, exact=True))
    expect(row).to_contain_text("Outside limits now")
    post(http, network_id, {"buses": [{"id": "b0", "v_min_pu": 0.9, "v_max_pu": 1.1}]})
    hurry(page, lambda: "Optimal" in row.inner_text())


def test_a_network_without_setpoints_is_not_said_to_be_valid(page, service, http, network_id):
    http.put(f"/v1/networks/{network_id}", json=streets() | {"devices": []})
    post(http, network_id, goal="state")
    follow(page, service.url, network_id)
    expect(page.locator("#live")).to_contain_text("The network has no setpoints.")
    page.goto(f"{service.url}/#view=networks&name={network_id}")
    expect(page.locator("#overview tbody")).to_contain_text("No setpoints, only the state")


def test_a_network_that_is_paused_solved_anew_or_left_says_that_it_is_not_followed(page, service, http, network_id):
    http.put(f"/v1/networks/{network_id}", json=streets())
    post(http, network_id)
    with Link(service.url) as link:
        follow(page, link.url, network_id)
        for leave, come_back in (("Pause", "Resume"), ("Solve it again with the causes", "Back")):
            page.get_by_role("button", name=leave).click()
            expect(headline(page)).to_have_text("Not followed.")
            expect(page).to_have_title(f"Not followed · {network_id} · opfd")
            page.get_by_role("button", name=come_back).click()
            expect(headline(page)).to_have_text("Optimal.")
            expect(page.locator(".caveat")).to_have_count(0)
        link.hangs = True
        page.get_by_role("link", name="Networks", exact=True).click()
        hurry(page, shows(page, "#verdict", "Not followed."))
        expect(page.locator("#live")).to_be_empty()


def test_expired_envelopes_say_so_beside_their_figures(page, service, http, network_id):
    http.put(f"/v1/networks/{network_id}", json=street_of_sites())
    post(http, network_id, goal="envelopes")
    follow(page, service.url, network_id)
    expect(page.locator(".caveat")).to_have_count(0)
    page.clock.fast_forward(3_700_000)
    for panel in ("setpoints", "capability", "sites"):
        expect(page.locator(f"#{panel} .caveat")).to_contain_text("Expired")


def test_infeasible_envelopes_say_so_beside_their_figures(page, report):
    grid = streets()
    grid["buses"][1] |= {"v_min_pu": 0.5, "v_max_pu": 0.6}
    report(grid, goal="envelopes")
    expect(page.locator(".caveat")).to_have_text(
        ["Infeasible. These envelopes do not keep the grid within its limits."] * 2
    )
