"""The form of options, solving a file again, and refusals in the page's own words."""

import json
import os

from playwright.sync_api import expect

from opfd.schemas.options import Options
from tests.support.browser import choose_file, column, drop
from tests.support.matpower_cases import THREE_BUSES
from tests.support.snapshots import EXAMPLES
from tests.support.street import streets


def save(path, roof_kw):
    grid = streets()
    grid["devices"][0]["p_max_kw"] = roof_kw
    path.write_text(json.dumps(grid))
    os.utime(path, (roof_kw, roof_kw))  # as if the edits were seconds apart


def available(page):
    return page.locator("#setpoints tr", has_text="roof0").locator("[data-column=available]")


def solve_again(page):
    page.get_by_role("button", name="Solve again").click()


def test_the_form_has_every_option_and_offers_those_of_the_format(page, service):
    page.goto(f"{service.url}/#example=four-wire.dss")
    expect(page.locator("#verdict")).to_be_visible()
    names = page.locator("#options [name]").evaluate_all("(fields) => fields.map((field) => field.name)")
    assert set(names) == set(Options.model_fields) - {"detail"}
    expect(page.get_by_label("Confidence")).to_be_hidden()
    page.get_by_text("More options").click()
    page.get_by_label("Load deviation").fill("20")
    with page.expect_request("**/v1/solve?*storage=devices*load_std_percent=20*"):
        page.get_by_label("Storage").select_option("devices")
    expect(page.locator("#aside")).to_contain_text("Storage: At its present power → Controlled")
    expect(page.get_by_label("Period length")).to_be_hidden()
    with page.expect_request("**/v1/describe?*shapes=daily*"):
        page.get_by_label("Shapes").select_option("daily")
    expect(page.get_by_label("Period length")).to_be_visible()
    expect(page.locator("#busy")).to_be_empty()

    choose_file(page, THREE_BUSES.encode(), "case.m")
    expect(page.locator("#view .title > .hint")).to_contain_text("MATPOWER")
    expect(page.get_by_label("Storage")).to_be_hidden()
    page.get_by_label("Highest voltage").fill("1.02")
    solve_again(page)
    expect(page.locator("#profile")).to_contain_text("Upper limit 1.02 pu")
    page.get_by_label("Band applies").select_option("file")
    expect(page.locator(".warnings")).to_contain_text("To override it, use “Band applies: Everywhere”.")


def test_solving_again_never_uses_what_a_file_held_before_it_was_edited(page, service, tmp_path):
    save(path := tmp_path / "street.json", 3)
    page.goto(service.url)
    page.set_input_files("#file", path)
    expect(available(page)).to_have_text("3.00")
    save(path, 4)
    page.get_by_label("Highest voltage").fill("1.04")
    solve_again(page)
    expect(page.locator("#problem")).to_contain_text("has been edited")
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Choose it again").click()
    chooser.value.set_files(path)
    expect(available(page)).to_have_text("4.00")
    expect(page.locator("#aside")).to_contain_text("The file's content · Highest voltage: file's → 1.04 pu")

    drop(page, path)  # A dropped file can be read again.
    expect(page.locator("#aside")).to_contain_text("Neither the file nor an option.")
    save(path, 5)
    solve_again(page)
    expect(available(page)).to_have_text("5.00")


def test_a_change_of_options_keeps_the_readers_choices_and_reload_and_back_keep_the_result(page, service):
    page.goto(service.url)
    choose_file(page, streets(30))
    page.get_by_label("Filter by device").fill("roof27")
    page.locator("#setpoints").get_by_role("button", name="roof27").click()
    page.get_by_label("Highest voltage").fill("1.03")
    page.keyboard.press("Enter")
    expect(page.locator("#aside")).to_contain_text("Voltage up to: 1.050 pu → 1.030 pu")
    expect(page.locator("#aside")).to_contain_text("devices changed, most of all roof")
    expect(page.locator("#capability .subject")).to_have_text("PV roof27")
    expect(page.get_by_label("Highest voltage")).to_be_focused()
    assert column(page, "device") == ["roof27"]

    result = page.locator("#view .title .hint").inner_text()
    page.get_by_role("link", name="Open…").click()
    for come_back in (page.go_back, page.reload):
        come_back()
        expect(page.locator("#verdict")).to_be_visible()
        expect(page.locator("#view .title .hint")).to_have_text(result)
        expect(page.get_by_label("Highest voltage")).to_have_value("1.03")
    expect(page.locator("#note")).to_contain_text("uses the service's copy")
    page.get_by_label("Highest voltage").fill("")
    solve_again(page)
    expect(page.locator("#aside")).to_contain_text("Voltage up to: 1.030 pu → 1.050 pu")

    page.goto(f"{service.url}/#file=grid.json&result=gone")
    expect(page.locator("#problem")).to_contain_text("no longer keeps this result")


def test_refusals_name_the_pages_controls_and_leave_a_files_own_words_alone(page, service):
    page.goto(f"{service.url}/#example=village&v_min_pu=1&v_max_pu=0.9")
    problem = page.locator("#problem")
    expect(problem.locator("td").last).to_have_text("“Highest voltage” is '0.9'. It should be above “Lowest voltage”.")
    page.goto(f"{service.url}/#example=village-day&formulation=line_end")
    expect(problem.locator("p")).to_contain_text("Use “Formulation: Bus”.")
    choose_file(page, b"", "empty.json")
    expect(problem.locator("p")).to_have_text("The input is empty.")
    choose_file(page, THREE_BUSES.replace("\n", " ").encode(), "line.m")
    expect(problem.locator("p")).to_contain_text("The input is all on one line.")
    expect(problem).not_to_contain_text("curl")

    grid = streets()
    grid["buses"][1] |= {"v_min_pu": 1.0, "v_max_pu": 0.9}
    grid["loads"][0]["bus"] = "taps=held"
    choose_file(page, grid)
    expect(problem).to_contain_text("v_min_pu is 1, above v_max_pu of 0.9.")
    expect(problem).to_contain_text("'taps=held'")
    page.goto(f"{service.url}/#network=unknown")
    expect(problem.locator("p")).to_have_text(
        "There is no network 'unknown'. It has been deleted, or was never stored."
    )
    choose_file(page, b"hello")
    expect(problem.locator("p")).to_contain_text("It begins with 'hello'. Open a snapshot,")
    expect(problem.locator("table")).to_have_count(0)


def test_a_warning_names_the_pages_control(page, service):
    page.goto(service.url)
    bank = b"\nNew Capacitor.c bus1=station kv=0.4 kvar=1\nNew CapControl.c capacitor=c element=line.mill-1\n"
    choose_file(page, (EXAMPLES / "four-wire.dss").read_bytes() + bank, "bank.dss")
    expect(page.locator(".warnings")).to_contain_text("Without “Local controls: Followed”,")


def test_the_effect_of_a_change_covers_the_whole_horizon(page, service):
    page.goto(f"{service.url}/#example=village-day")
    expect(page.locator("#day")).to_be_visible()
    page.locator("[name=v_max_pu]").fill("1.04")
    page.get_by_role("button", name="Solve again").click()
    expect(page.locator("#aside")).to_contain_text("Effect over the horizon Curtailed: 18.7 kWh → ")
    expect(page.locator("#aside")).to_contain_text("Voltage up to: 1.050 pu → 1.040 pu")
