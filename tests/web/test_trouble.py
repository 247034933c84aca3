"""The page looks no calmer than the grid: expired setpoints, a service that has gone silent, and disconnected load.

The tests move the browser's clock forward, so that they wait for no timeout.
"""

import contextlib
import socket
import threading
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.promises import combinations, releases
from tests.support import three_phase_nets
from tests.support.browser import choose_file
from tests.support.pandapower_nets import feeder, saved
from tests.support.service import frozen, wait_until
from tests.support.street import streets
from tests.web.following import headline

HOUR_S = 3600
CUT = [{"id": "cable9", "in_service": False}]


def post(http, network_id, age_s=0, **tables):
    body = {"timestamp": (datetime.now(UTC) - timedelta(seconds=age_s)).isoformat()} | tables
    reply = http.post(f"/v1/networks/{network_id}/measurements", json=body, params={"valid_for_s": HOUR_S})
    return reply.raise_for_status().json()


def pass_time_until(page, text, within="#verdict"):
    """Moves the clock in steps, because a request's timeout starts only once the request has been sent."""

    def is_shown():
        page.clock.fast_forward(10_000)
        return text in page.locator(within).inner_text()

    wait_until(is_shown, what=repr(text))


@pytest.fixture
def followed(page, service, http, network_id):
    """The page follows a network whose setpoints are optimal and valid for an hour."""
    http.put(f"/v1/networks/{network_id}", json=streets())
    post(http, network_id)
    page.clock.install()
    page.goto(f"{service.url}/#network={network_id}")
    expect(headline(page)).to_have_text("Optimal.")
    expect(page).to_have_title(f"{network_id} · opfd")


@pytest.mark.usefixtures("followed")
def test_a_frozen_service_is_noticed_and_so_is_its_return(page, service, network_id):
    with frozen(service.process):
        pass_time_until(page, "The service does not answer.")
        expect(headline(page)).to_have_text("Not up to date.")
        expect(page).to_have_title(f"Not up to date · {network_id} · opfd")
    expect(headline(page)).to_have_text("Optimal.")
    expect(page).to_have_title(f"{network_id} · opfd")


@pytest.mark.usefixtures("followed")
def test_setpoints_expire_while_the_page_waits_for_a_key(page, network_id):
    page.route("**/setpoints", lambda route: route.fulfill(status=401, json={}))
    expect(page.get_by_role("dialog")).to_be_visible()
    pass_time_until(page, "Not up to date.")
    page.clock.fast_forward(1000 * HOUR_S)
    expect(headline(page)).to_have_text("Expired.")
    expect(page.locator("#verdict")).to_have_attribute("data-tone", "bad")
    expect(page.locator("#verdict")).to_contain_text("The verdict of this result was: Optimal.")
    expect(page.locator("#live")).to_contain_text("expired at")
    expect(page).to_have_title(f"Expired · Not up to date · {network_id} · opfd")


@pytest.mark.usefixtures("followed")
def test_a_result_that_waits_for_a_worker_is_not_passed_over_in_silence(page, http, network_id):
    held = []
    page.route("**/description", lambda route: held.append(route), times=2)
    for _ in range(2):
        with page.expect_request("**/description"):
            post(http, network_id)
        page.clock.fast_forward(6000)
        expect(headline(page)).to_have_text("Not up to date.")
        held.pop().continue_()
        expect(headline(page)).to_have_text("Optimal.")

    # After two slow loads, the page rests for longer than this test waits. It says so, and trouble ends the rest.
    post(http, network_id)
    expect(page.locator("#live")).to_contain_text("A newer result waits")
    post(http, network_id, lines=CUT)
    expect(headline(page)).to_have_text("Optimal, but load is disconnected.", timeout=15_000)


@contextlib.contextmanager
def half_an_answer():
    """Gives the URL of a server that begins to answer one request, and then falls silent."""
    head = b"HTTP/1.1 200 OK\r\nAccess-Control-Allow-Origin: *\r\nContent-Type: application/json\r\n"
    done = threading.Event()

    def serve():
        with listener.accept()[0] as connection:
            connection.recv(65_536)
            connection.sendall(head + b'Content-Length: 99\r\n\r\n{"id":')
            done.wait(60)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        threading.Thread(target=serve, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/"
        finally:
            done.set()


def test_an_answer_that_stops_half_way_times_out(page, service):
    page.clock.install()
    with half_an_answer() as url:
        page.route("**/v1/jobs/half", lambda route: route.continue_(url=url))
        with page.expect_response(lambda reply: reply.headers.get("content-length") == "99"):
            page.goto(f"{service.url}/#job=half")
        pass_time_until(page, "The service does not answer.", "main")


def test_a_solve_is_waited_for_beyond_its_time_limit_but_not_for_ever(page, service):
    page.clock.install()
    page.goto(service.url)
    page.route("**/v1/solve?*", lambda _: None)
    with page.expect_request("**/v1/solve?*"):
        choose_file(page, streets())
    page.clock.fast_forward(100_000)
    expect(page.locator("#busy")).to_have_text("Solving…")
    page.clock.fast_forward(100_000)
    expect(page.locator("#problem")).to_contain_text("The service does not answer.")


@pytest.mark.usefixtures("followed")
def test_a_hidden_tabs_title_follows_the_network_without_a_worker(page, http, network_id):
    requests = []
    page.on("request", lambda request: requests.append(request.url.rpartition("/")[2]))
    page.evaluate("Object.defineProperty(document, 'hidden', { value: true, configurable: true })")
    post(http, network_id, lines=CUT)
    expect(page).to_have_title(f"Load disconnected · {network_id} · opfd")
    assert set(requests) == {"setpoints"}
    page.evaluate("delete document.hidden")
    expect(headline(page)).to_have_text("Optimal, but load is disconnected.")


def test_a_browser_whose_clock_is_behind_still_sees_expiry_also_in_a_record(page, service, http, network_id):
    http.put(f"/v1/networks/{network_id}", json=streets())
    result = post(http, network_id, age_s=2 * HOUR_S)
    page.clock.install(time=datetime.now(UTC) - timedelta(hours=3))
    for address in (f"network={network_id}", f"job={result['id']}"):
        page.goto("about:blank")
        page.goto(f"{service.url}/#{address}")
        expect(headline(page)).to_have_text("Expired.")


def test_the_verdict_states_disconnected_load(page, report):
    grid = streets(network_id="lane")
    grid["lines"][9]["in_service"], grid["loads"][9]["p_kw"] = False, 613
    report(grid)
    expect(page.locator(".sentence")).to_contain_text(
        "Optimal, but load is disconnected. 613 kW of load has no supply."
    )
    expect(page.locator("#verdict")).to_have_attribute("data-tone", "bad")
    expect(page).to_have_title("Load disconnected · lane · opfd")


def test_the_verdict_states_load_that_only_a_later_period_disconnects(page, report):
    grid = combinations.network(["horizon"]) | {"timestamp": "2026-06-21T12:00:00Z"}
    grid["horizon"]["lines"] = [{"id": "to-spur", "in_service": [True, False, True]}]
    report(grid)
    expect(headline(page)).to_have_text("Optimal, but load will be disconnected.")
    expect(page.locator(".sentence")).to_contain_text("6 kW of load has no supply in 1 of 3 periods, from 12:15.")
    page.locator("#day .charts").press("ArrowRight")
    expect(page.locator("#day .readout")).to_contain_text("Disconnected load6 kW")


def test_a_releases_results_open_and_the_start_screen_names_trouble(page, start, tmp_path):
    releases.load_store("3b73509", url := f"sqlite:///{tmp_path / 'store.db'}")
    service = start(database_url=url, **releases.KEEP_FOR_EVER)
    service.http.put("/v1/networks/dark", json=streets())
    post(service.http, "dark", age_s=2 * HOUR_S, lines=CUT)
    page.goto(service.url)
    expect(page.locator("#networks a", has_text="dark")).to_contain_text("Expired · Load disconnected · 11 buses")
    page.locator("#networks").get_by_role("link", name="feeder").click()
    expect(page.locator("#verdict")).to_contain_text("Optimal. Over")
    with page.expect_download() as download:
        page.get_by_role("button", name="Periods as CSV").click()
    header, first, *_ = download.value.path().read_text().splitlines()
    assert (",loading_percent,unserved_kw,status," in header, ',,"optimal",' in first) == (True, True)


def test_a_three_phase_net_shows_its_worst_phase_or_says_that_it_cannot(page, service):
    (net := three_phase_nets.street()).bus["max_vm_pu"] = 1.1
    page.goto(service.url)
    choose_file(page, saved(net))
    expect(page.locator("#verdict")).to_contain_text("phase b")
    net.line.pop("r0_ohm_per_km")
    page.goto(service.url)
    choose_file(page, saved(net))
    expect(page.locator("#verdict")).to_contain_text("The limits are not checked by phase.")


def test_a_net_without_limits_says_so_once(page, service):
    page.goto(service.url)
    choose_file(page, saved(feeder()))
    expect(page.locator("#verdict")).to_contain_text("The file sets no limit for some branches or buses.")
    assert page.locator("#verdict").inner_text().count("sets no limit") == 1
