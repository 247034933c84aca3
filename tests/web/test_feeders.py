"""Unbalanced grids: the ways to open an OpenDSS feeder, and what the view shows of phases."""

import io
import json
import zipfile
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.support.browser import choose_file, column, downloaded_csv, drop, pixels
from tests.support.rural import FOLDER, RURAL
from tests.support.snapshots import EXAMPLES
from tests.support.street import streets

PHASE_COLOURS = {"a": "b5367a", "b": "0072b2", "c": "b89000"}
VIOLATED = "c2500a"


def four_wire():
    return json.loads((EXAMPLES / "four-wire.json").read_text())


def zipped(files):
    with zipfile.ZipFile(body := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return body.getvalue()


def phases_drawn(page):
    return "".join(phase for phase, colour in PHASE_COLOURS.items() if pixels(page, "profile", colour))


def find(page, wanted):
    page.get_by_label("Find an id").fill(wanted)
    page.keyboard.press("Enter")
    return page.locator("#grid .chosen")


def result_id(page):
    return page.locator(".title .hint").inner_text().split()[-1]


@pytest.fixture
def folder(tmp_path):
    unread = {".git/old.dss": RURAL, "study.pdf": ""} | {f"parts/{n}.csv": "" for n in range(110)}
    for name, text in (FOLDER | unread).items():
        (path := tmp_path / "rural" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    return tmp_path / "rural"


def test_a_folder_is_packed_whether_it_is_chosen_or_dropped_whole_or_file_by_file(page, service, http, folder):
    page.goto(service.url)
    for title, give in (
        ("rural", lambda: page.set_input_files("#folder", folder)),
        ("A set of 6 files", lambda: drop(page, *folder.iterdir())),
        ("rural", lambda: drop(page, folder)),
    ):
        give()
        expect(page.locator(".title")).to_contain_text(f"{title}OpenDSS feeder of 6 buses")
        sent = zipfile.ZipFile(io.BytesIO(http.get(f"/v1/jobs/{result_id(page)}/input").content)).namelist()
        assert len(sent) == len(FOLDER) + 110
        assert {name.removeprefix("rural/") for name in sent} > set(FOLDER)

    page.set_input_files("#file", [folder / "Master.dss", folder / "Élements.dss"])
    expect(page.locator("#problem h2")).to_have_text("A set of 2 files was refused")
    expect(page.locator("#problem tbody tr").first).to_contain_text("Master.dss, line 3")
    page.set_input_files("#file", [folder / "xy.csv", folder / "study.pdf"])
    expect(page.locator("#problem")).to_contain_text("there is no .dss script")


def test_the_master_the_band_and_the_taps_can_be_chosen_and_the_job_keeps_them(page, service):
    page.goto(service.url)
    choose_file(page, zipped(FOLDER | {"<b>.dss": RURAL.replace("pmpp=25", "pmpp=20")}), "two.zip")
    expect(page.locator("#problem")).to_contain_text("Several scripts could be the master")
    expect(page.locator("optgroup[label='Could be the master'] option")).to_have_text(["<b>.dss", "Master.dss"])
    page.get_by_role("combobox", name="Master").select_option("<b>.dss")
    expect(page.locator("#setpoints td[data-column=available]")).to_have_text("20.00")
    expect(page.locator("#taps tbody tr")).to_have_count(3)

    page.get_by_label("Highest voltage").fill("1.06")
    page.get_by_role("combobox", name="Taps").select_option("held")
    expect(page.locator("#taps")).to_be_hidden()
    expect(page.locator("#limits tbody")).to_contain_text("1.06 pu")
    page.goto(f"{service.url}/#job={result_id(page)}")
    expect(page.locator("#view h2")).to_have_text("rural")
    expect(page.locator("#profile")).to_contain_text("Upper limit 1.06 pu")

    choose_file(page, streets())
    expect(page.locator(".title")).to_contain_text("Snapshot of 11 buses")
    expect(page.get_by_role("combobox", name="Master")).to_be_hidden()
    expect(page.get_by_label("Highest voltage")).to_have_value("")


def test_the_four_wire_village_opens_in_both_forms_and_as_a_stored_network(page, service, http, network_id):
    http.put(f"/v1/networks/{network_id}", content=(EXAMPLES / "four-wire.dss").read_bytes()).raise_for_status()
    post = {"timestamp": datetime.now(UTC).isoformat(), "devices": [{"id": "pvsystem.mill", "p_max_kw": 9}]}
    http.post(f"/v1/networks/{network_id}/measurements", json=post).raise_for_status()
    page.goto(service.url)
    for link, place in (("from OpenDSS", "pvsystem.mill"), ("as a snapshot", "bus mill-4"), (network_id, "mill")):
        if link == network_id:
            page.goto(f"{service.url}/#view=networks&name={network_id}")
        page.locator("#examples, #overview").get_by_role("link", name=link).click()
        expect(page.locator(".sentence")).to_contain_text(f"{place} on phase a (1.1 pu)")
        assert phases_drawn(page) == "abc"
        page.go_back()


def test_a_report_shows_each_phase_and_the_worst_unbalance(page, report):
    grid = four_wire()
    result = report(grid)
    worst = max(result["buses"], key=lambda bus: bus["unbalance_percent"])
    expect(page.locator(".figures")).to_contain_text(f"unbalance{worst['unbalance_percent']:.2f}%bus {worst['id']}")
    phases = {device["id"]: device["phases"] for device in grid["devices"]}
    assert dict(zip(column(page, "device"), column(page, "phase"), strict=True)) == phases
    assert '"green-1","abc",' in downloaded_csv(page).splitlines()[1]

    a, b, c, neutral = (node for node in result["nodes"] if node["bus"] == "green-3")
    assert column(page, "voltage")[column(page, "device").index("vicarage")] == f"{b['vm_pu']:.3f}"
    page.get_by_role("button", name="vicarage").click()
    expect(page.locator("#grid .chosen")).to_contain_text(
        f"a {a['vm_pu']:.3f}, b {b['vm_pu']:.3f}, c {c['vm_pu']:.3f} puNeutral{1e3 * neutral['v_kv']:.1f} V to earth"
    )
    assert phases_drawn(page) == "abc"
    page.get_by_label("Phase", exact=True).select_option(label="Phase b")
    assert phases_drawn(page) == "b"

    grid["buses"][9]["unbalance_max_percent"] = 1
    report(grid)
    expect(page.locator("#limits tbody")).to_contain_text("Unbalance limitBus mill-4–1%")


def test_a_report_shows_regulators_and_a_split_phase_service_by_the_phase_that_feeds_it(page, report):
    result = report(zipped(FOLDER))
    expect(page.locator("#taps tbody tr")).to_have_text(
        [f"{tap['id']}{tap['id'][-1]}{tap['tap_pos']:+}−16+16{tap['ratio']:.5f}" for tap in result["taps"]]
    )
    expect(find(page, "transformer.regb")).to_contain_text("In paralleltransformer.rega, transformer.regc")
    expect(page.get_by_label("Layout").locator("option")).to_have_text(["Coordinates", "Feeder tree"])
    assert column(page, "phase") == ["ab, from c"]
    legs_kv = sum(node["v_kv"] for node in result["nodes"] if node["bus"] == "farm")
    assert column(page, "voltage") == [f"{legs_kv / 0.24:.3f}"]
    expect(page.locator("#limits tbody tr").first).to_contain_text("Upper voltage limitload.farma, from c1.1 pu")
    page.get_by_role("button", name="load.farm").click()
    expect(page.locator("#grid .chosen")).to_contain_text("Bus farm")
    expect(page.locator("#profile")).to_contain_text("The band holds only at loads and devices")


def test_a_customers_violation_is_named_with_its_phase_and_marked(page, report):
    worst = report((EXAMPLES / "four-wire.dss").read_bytes(), v_max_pu=1.03)["violations"][0]
    expect(page.locator(".sentence")).to_contain_text(f"limit of {worst['id']} on phase {worst['phase']}, at")
    assert pixels(page, "grid", VIOLATED)
    assert pixels(page, "profile", VIOLATED)


@pytest.mark.parametrize(("grid", "device"), [(streets(11), "ROOF9"), (four_wire(), "FORGE")])
def test_an_island_without_a_power_flow_is_told_from_the_one_with(page, report, grid, device):
    def capitals(row):
        return row | {field: text.upper() for field, text in row.items() if field == "id" or field.endswith("bus")}

    both = {table: rows + list(map(capitals, rows)) for table, rows in grid.items() if isinstance(rows, list)}
    both["loads"][-1]["p_kw"] = 2e4
    report(both)
    expect(page.locator(".sentence")).to_contain_text("no power flow exists for 12 of the 24 buses")
    expect(page.locator("#grid .legend")).to_contain_text("No power flow")
    expect(page.locator("#profile")).to_contain_text("Not drawn: 12 buses without a power flow")
    page.get_by_role("button", name=device, exact=True).click()
    expect(page.locator("#grid .chosen")).to_contain_text("Stateno power flow")
