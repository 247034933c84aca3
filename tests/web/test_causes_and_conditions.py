"""The page says why a device is curtailed and when limits bind, and its downloads say when they hold."""

import csv
import json
from datetime import UTC, datetime, timedelta

import pandapower as pp
import pytest
from playwright.sync_api import expect

from opfd import pipeline
from tests.support.browser import column, downloaded_csv
from tests.support.pandapower_nets import feeder, saved
from tests.support.sites import street_of_sites
from tests.support.snapshots import EXAMPLES
from tests.support.solving import by_id, changed
from tests.support.street import four_wire_streets, streets
from tests.support.street_day import street_day
from tests.support.switched_grids import after, ring

MIDNIGHT = "2025-06-21T00:00:00Z"
SCRIPT = b"""
New Circuit.lane basekv=0.416 pu=1.02 Isc3=100000 Isc1=100000
New Line.cable bus1=sourcebus bus2=end r1=0.5 x1=0.1 r0=0.5 x0=0.1 c1=0 c0=0 normamps=500
New PVSystem.roof bus1=end.1 phases=1 kv=0.23 kva=30 pmpp=30 vmaxpu=1.1
Set voltagebases=[0.416]
Calcvoltagebases
"""


def example(name):
    return json.loads((EXAMPLES / name).read_text())


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


def test_the_cause_of_a_curtailment_is_named(page, report):
    report(example("village.json"))
    why = page.locator("#capability .why")
    expect(why).to_contain_text("It is curtailed by the upper voltage limit of bus sawmill.")
    expect(why).to_contain_text("It has also reached its own power factor limit.")
    page.get_by_label("Filter by device").fill("church-8 upper voltage")
    assert column(page, "device") == ["pv-church-8", "pv-church-7"]
    page.get_by_label("Filter by device").fill("charger-school")
    page.locator("#setpoints tbody .link").click()
    expect(why).to_contain_text("No limit of the grid is the cause.")
    report(example("village.json"), goal="envelopes")
    expect(why).to_contain_text("Its export is narrowed by the upper voltage limit of bus")
    report(street_of_sites(), goal="envelopes")
    expect(page.locator("#sites")).to_contain_text("Export: the upper voltage limit of bus")


def test_expired_and_infeasible_envelopes_say_so_in_every_row(page, service, http, network_id):
    http.put(f"/v1/networks/{network_id}", json=changed(streets(), "buses", "b9", v_min_pu=1.04))
    post = {"timestamp": (datetime.now(UTC) - timedelta(hours=2)).isoformat()}
    result = http.post(f"/v1/networks/{network_id}/measurements?goal=envelopes", json=post).json()
    page.goto(f"{service.url}/#network={network_id}")
    expect(page.locator("#verdict")).to_contain_text("Expired")
    fields = ("status", "within_limits", "valid_until", "expired")
    told = {tuple(row[field] for field in fields) for row in rows_of(downloaded_csv(page))}
    assert told == {("infeasible", "false", result["valid_until"], "true")}


def test_a_download_has_the_switching_that_it_needs(page, report):
    result = report(changed(after(ring(), []), "lines", "busbar-a1", in_service=False), switches="optimised")
    assert result["switching"] == [{"table": "switches", "id": "tie", "closed": True}]
    assert {row["switching"] for row in rows_of(downloaded_csv(page))} == {"close switches/tie"}


def test_scheduled_taps_are_shown_and_downloaded_by_period(page, report):
    grid = example("village-day.json") | {"timestamp": MIDNIGHT}
    grid = changed(grid, "transformers", tap_step_percent=2.5, tap_min=-2, tap_max=2, tap_cost=0)
    [tap] = report(grid, taps="scheduled")["taps"]
    moves = [at for at in range(1, 24) if tap["schedule"][at] != tap["schedule"][at - 1]]
    assert moves
    shown = page.locator("#taps td.moves").inner_text().split(", ")
    assert [one[-5:] for one in shown] == [f"{at:02}:00" for at in moves]
    expect(page.locator("#verdict")).to_contain_text(f"It needs {len(moves)} tap move")
    with page.expect_download() as download:
        page.get_by_role("button", name="Schedule as CSV").click()
    rows = rows_of(download.value.path().read_text())[:24]
    assert [int(row["taps"].removeprefix(f"{tap['id']}: ").split()[0]) for row in rows] == tap["schedule"]


def test_the_meters_of_a_bus_are_told_apart_by_phase(page, report):
    grid = four_wire_streets()
    grid["buses"][5]["measured_vm_pu"] = [1.02, 1.021, 1.022]
    errors = report(changed(grid, "devices", measured_p_kw=0, measured_q_kvar=0))["model_errors"]
    assert sorted(one["phase"] for one in errors) == ["a", "b", "c"]
    expect(page.locator("#meters td:nth-child(3)")).to_have_text([one["phase"] for one in errors])


def test_a_day_shows_its_batteries_and_when_its_limits_bind(page, report):
    result = report(street_day(batteries=2, timestamp=MIDNIGHT))
    assert sorted(one["period"] for one in result["binding"] if one["id"] == "b3") == [2, 3]
    expect(page.locator("#day-limits tr", has_text="b3")).to_contain_text("Binds from 08:00 to 16:00")
    page.locator("#day .charts").focus()
    expect(page.locator("#day .readout")).not_to_contain_text("Binding")
    for _ in range(3):
        page.keyboard.press("ArrowRight")
    expect(page.locator("#day .readout")).to_contain_text("Curtailed bythe upper voltage limit of bus b3")
    expect(page.locator("#day-batteries h4")).to_have_text("Batteries in the period from 12:00")
    battery = by_id(result["schedule"])["battery1"]
    cells = page.locator("#day-batteries tr", has_text="battery1").locator("td.number").all_inner_texts()
    charged = 4 * sum(max(-kw, 0) for kw in battery["p_kw"])
    shown = [float(cells[at].split()[0].replace("−", "-")) for at in (0, 2, 4)]
    assert shown == pytest.approx([battery["p_kw"][3], battery["energy_kwh"][3], charged], abs=0.06)
    page.locator("#day-batteries").get_by_role("button", name="battery1").click()
    expect(page.locator("#day [data-chart=device]")).to_contain_text("battery1")


def test_a_customers_voltage_limit_is_also_given_on_the_base_of_its_bus(page, report):
    report(SCRIPT)
    expect(page.locator(".sentence")).to_contain_text("1.1 pu of its rated voltage, or 1.053 pu of its bus")
    expect(page.locator("#verdict .figures")).to_contain_text("–1.053 pu")
    expect(page.locator("#limits")).to_contain_text("1.053 pu of its bus")


@pytest.mark.filterwarnings("ignore")
def test_a_pandapower_file_keeps_its_names_and_its_numbering_of_taps(page, report):
    net = feeder()
    net.bus.loc[3, "name"] = "Old Mill"
    pp.create_gen(net, 4, 0.1, name="Weir", controllable=True, min_p_mw=0, max_p_mw=0.1)
    for field, value in {"neutral": 10, "min": 8, "max": 12, "pos": 11}.items():
        net.trafo[f"tap_{field}"] = value
    [tap] = report(saved(net), taps="optimised")["taps"]
    for field, number in {"posted": 11, "position": 10 + tap["tap_pos"], "neutral": 10}.items():
        expect(page.locator(f"#taps td[data-column={field}]")).to_have_text(str(number))
    assert f": position {10 + tap['tap_pos']} (" in rows_of(downloaded_csv(page))[0]["taps"]
    page.get_by_label("Find an id").fill("old mill")
    page.keyboard.press("Enter")
    expect(page.locator("#grid .subject")).to_have_text("Bus Old Mill 3")
    page.get_by_label("Filter by device").fill("weir")
    assert column(page, "device") == ["Weir gen 0"]


def test_a_devices_own_voltage_limit_is_named_once(page, report):
    report((EXAMPLES / "four-wire.dss").read_bytes())
    expect(page.locator("#capability .why")).to_contain_text(
        "curtailed by the upper voltage limit of pvsystem.mill. It has also reached its own rating."
    )


def test_an_envelope_without_a_named_cause_does_not_clear_the_grid(page, report, monkeypatch):
    solve = pipeline.solve

    def without_causes(*given):
        answer = solve(*given)
        answer.result["curtailment"] = []
        return answer

    monkeypatch.setattr(pipeline, "solve", without_causes)
    report(example("village.json"), goal="envelopes")
    expect(page.locator("#capability .why")).to_contain_text("The result names no single limit as the cause.")
