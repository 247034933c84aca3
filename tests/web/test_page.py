"""The page against a real service: the ways to open a grid, refusals, and the key."""

import json
from datetime import UTC, datetime

import pandapower
from playwright.sync_api import expect

from tests.support import pandapower_nets
from tests.support.browser import choose_file, column
from tests.support.matpower_cases import THREE_BUSES
from tests.support.street import streets

DROP = """(text) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([text], "case.m"));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
}"""


def measure(http, network_id, p_max_kw, **options):
    post = {"timestamp": datetime.now(UTC).isoformat(), "devices": [{"id": "roof0", "p_max_kw": p_max_kw}]}
    return http.post(f"/v1/networks/{network_id}/measurements", json=post, params=options).raise_for_status().json()


def available(page):
    return page.locator("#setpoints tr", has_text="roof0").locator("[data-column=available]")


def test_each_example_opens_by_keyboard_and_back_returns(page, service):
    page.goto(service.url)
    for name, verdict in (("Village at midday", "Optimal."), ("Village on a winter evening", "Infeasible.")):
        page.get_by_role("link", name=name).press("Enter")
        expect(page.locator(".sentence strong")).to_have_text(verdict)
        expect(page.locator("#view h2")).to_be_focused()
        page.go_back()


def test_a_dropped_case_is_solved_and_can_be_given_another_time_limit(page, service):
    page.goto(service.url)
    page.evaluate(DROP, THREE_BUSES)
    expect(page.locator(".title")).to_contain_text("case.mMATPOWER case of 3 buses")
    expect(page.get_by_label("Static generators")).to_be_hidden()
    page.get_by_label("Time limit").fill("0.000001")
    page.keyboard.press("Enter")
    expect(page.locator(".sentence strong")).to_have_text("Stopped at the time limit.")


def test_a_pandapower_file_offers_to_control_its_static_generators(page, service):
    net = pandapower_nets.feeder()
    added = pandapower.create_sgen(net, net.bus.index[-1], p_mw=0.05, sn_mva=0.06)
    page.goto(service.url)
    choose_file(page, pandapower.to_json(net).encode())
    row = page.locator("#setpoints tr", has_text=f"sgen {added}")
    expect(page.locator(".sentence")).to_be_visible()
    expect(row).to_have_count(0)
    page.get_by_label("Static generators").select_option("sgens")
    expect(row).to_contain_text("PV")


def test_a_refused_file_lists_each_fault_with_its_element_as_text(page, service):
    grid = streets()
    grid["loads"][3] |= {"id": "<img src=x>", "bus": "nowhere"}
    grid["lines"][1]["imax"] = 100
    faults = service.http.post("/v1/solve", json=grid).json()["errors"]
    page.goto(service.url)
    choose_file(page, grid, "<b>.json")
    expect(page.locator("#problem h2")).to_have_text("<b>.json was refused")
    assert {fault["id"] for fault in faults} == {"<img src=x>", "cable1"}
    expect(page.locator("#problem td")).to_have_text([f[key] for f in faults for key in ("id", "pointer", "message")])

    choose_file(page, streets())
    expect(page.locator(".sentence strong")).to_have_text("Optimal.")
    expect(page.locator("#problem")).to_be_hidden()


def test_a_recent_job_opens_and_one_of_setpoints_only_can_be_solved_in_full(page, service):
    job_id = service.submit(streets(network_id="<u>job</u>"), detail="setpoints")
    page.goto(service.url)
    page.get_by_role("link", name="<u>job</u>").click()
    expect(page.locator(".title")).to_contain_text(job_id)
    expect(page.locator("#profile .missing")).to_contain_text("setpoints only")
    page.get_by_role("button", name="Solve it again in full").click()
    expect(page.locator("#profile canvas")).to_be_visible()
    expect(page.locator("#note")).to_contain_text("This is a new solve")
    expect(page.locator(".title")).not_to_contain_text(job_id)

    page.goto(f"{service.url}/#job=unknown")
    expect(page.locator("#problem")).to_contain_text("There is no job 'unknown'")


def test_a_stored_network_follows_its_results_and_keeps_the_readers_choices(page, service, http, network_id):
    http.put(f"/v1/networks/{network_id}", json=streets())
    page.goto(f"{service.url}/#network={network_id}")
    expect(page.locator(".sentence strong")).to_have_text("No result yet.")

    measure(http, network_id, 3)
    expect(available(page)).to_have_text("3.00")
    expect(page.locator("#live")).to_contain_text("are valid until")
    page.locator("th[data-column=device] button").click()
    page.get_by_role("button", name="roof4").press("Enter")

    measure(http, network_id, 5, detail="setpoints", valid_for_s=0.001)
    expect(available(page)).to_have_text("5.00")
    expect(page.locator("#note")).to_contain_text("setpoints only")
    expect(page.locator("#live")).to_contain_text("expired at")
    expect(page.locator("#capability .subject")).to_have_text("PV roof4")
    expect(page.locator(":focus")).to_have_text("roof4")
    assert column(page, "device") == [f"roof{n}" for n in range(10)]

    http.delete(f"/v1/networks/{network_id}")
    expect(page.locator("#problem")).to_contain_text("There is no network")


def test_the_meters_errors_are_listed_and_lead_to_their_element(page, service, http, network_id):
    http.put(f"/v1/networks/{network_id}", json=streets())
    buses = measure(http, network_id, 14)["buses"]
    page.goto(f"{service.url}/#network={network_id}")
    expect(page.locator("#limits")).to_contain_text("1.05")
    expect(page.locator("#meters")).to_be_hidden()

    meters = [{"id": buses[row]["id"], "measured_vm_pu": buses[row]["vm_pu"] + row / 1000} for row in (4, 10)]
    post = {"timestamp": datetime.now(UTC).isoformat(), "buses": meters}
    http.post(f"/v1/networks/{network_id}/measurements", json=post).raise_for_status()
    rows = page.locator("#meters tbody tr")
    expect(rows.first.locator("td")).to_have_text(["Voltage", "Bus b9", "1.0600 pu", "1.0500 pu", "+0.0100 pu", "0 s"])
    expect(page.locator("#limits")).to_contain_text("1.05")
    rows.last.get_by_role("button", name="b3").click()
    expect(page.locator("#grid .subject")).to_have_text("Bus b3")


def test_following_survives_a_lost_connection_and_a_lost_record(page, service, http, network_id):
    http.put(f"/v1/networks/{network_id}", json=streets())
    measure(http, network_id, 3)
    page.goto(f"{service.url}/#network={network_id}")
    expect(available(page)).to_have_text("3.00")
    page.context.set_offline(True)
    expect(page.locator("#live")).to_contain_text("Not up to date. The service does not answer.")

    latest = measure(http, network_id, 5)
    page.route(f"**/v1/jobs/{latest['id']}", lambda route: route.continue_(url=f"{service.url}/v1/jobs/pruned"))
    page.context.set_offline(False)
    expect(available(page)).to_have_text("5.00")
    expect(page.locator("#note")).to_contain_text("no longer kept")
    expect(page.locator("#live")).to_contain_text("Following")


def test_an_older_measurement_is_not_drawn_inside_todays_capability(page, service, http, network_id):
    http.put(f"/v1/networks/{network_id}", json=streets())
    older = measure(http, network_id, 3)
    measure(http, network_id, 5)
    page.goto(f"{service.url}/#job={older['id']}")
    expect(available(page)).to_have_text("3.00")
    expect(page.locator("#note")).to_contain_text("has changed since")
    expect(page.locator("#capability .missing")).to_be_visible()

    http.put(f"/v1/networks/{network_id}", json=streets(4))
    page.reload()
    expect(page.locator("#grid .missing")).to_contain_text("no longer stored")
    expect(available(page)).to_have_text("3.00")


def test_the_key_is_asked_for_until_it_is_right_and_can_be_forgotten(page, start):
    key = "the-key-of-the-control-room"
    service = start(api_keys=key)
    stored = service.http.put("/v1/networks/a b%3F", json=streets(), headers={"authorization": f"Bearer {key}"})
    assert stored.status_code == 201
    page.goto(service.url)
    dialog = page.get_by_role("dialog")
    dialog.get_by_label("API key").fill("wröng €")
    page.keyboard.press("Enter")
    expect(dialog).to_contain_text("The API key is not known.")
    dialog.get_by_label("API key").fill(key)
    page.keyboard.press("Enter")
    page.get_by_role("link", name="a b?").click()
    expect(page.locator(".sentence strong")).to_have_text("No result yet.")

    page.reload()
    page.get_by_role("button", name="Solve it now").click()
    expect(page.locator("#verdict")).to_contain_text("The verdict of this result was: Optimal.")
    assert key not in page.url + page.content() + json.dumps(page.context.storage_state())

    page.get_by_role("button", name="Forget key").click()
    dialog.get_by_role("button", name="Cancel").click()
    expect(page.locator("#problem")).to_contain_text("needs an API key")
