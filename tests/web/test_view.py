"""The view of a result, which the page and the report share, as the report shows it."""

import csv
import io
import json
import math
import re

import pytest
from playwright.sync_api import expect

from tests.support.browser import column, downloaded_csv, pixels
from tests.support.matpower_cases import MATPOWER
from tests.support.snapshots import EXAMPLES
from tests.support.street import streets

VILLAGE = (EXAMPLES / "village.json").read_bytes()
EVENING = (EXAMPLES / "village-evening.json").read_bytes()
VIOLATED, FULLY_LOADED, HIGHEST_VOLTAGE, LOWEST_VOLTAGE = "c2500a", "35125e", "b8440a", "17508c"


def number(text):
    return float(text.replace("−", "-").replace(",", ""))


def centre(locator):
    locator.scroll_into_view_if_needed()
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_an_optimum_is_told_in_a_sentence_and_drawn(page, report):
    result = report(VILLAGE)
    available = sum(device["p_max_kw"] for device in json.loads(VILLAGE)["devices"] if device["kind"] == "pv")
    delivered = sum(row["p_kw"] for row in result["setpoints"] if row["id"].startswith("pv"))
    of_grid = [limit["id"] for limit in result["binding"] if limit["table"] != "devices"]
    expect(page.locator(".sentence p")).to_have_text(
        f"Optimal. Generation delivers {delivered:.4g} kW of the {available:.4g} kW available, and the grid limit "
        f"that costs most is the upper voltage limit of bus {of_grid[0]} (1.05 pu)."
    )
    expect(page.locator("#limits .name")).to_have_text(of_grid)
    for panel in ("grid", "profile"):
        assert pixels(page, panel, HIGHEST_VOLTAGE)
        assert not pixels(page, panel, LOWEST_VOLTAGE)
    assert pixels(page, "grid", FULLY_LOADED)
    expect(page.locator("#profile .remark")).to_have_text(["Lower limit 0.95 pu", "Upper limit 1.05 pu"])


def test_the_history_is_drawn_on_a_log_scale(page, report):
    history = report(VILLAGE)["history"]
    values, heights = [], []
    for field in ("rho", "residual", "multiplier_change"):
        marks = page.locator(f"#convergence .{field} [transform]")
        heights += marks.evaluate_all("marks => marks.map((mark) => mark.transform.baseVal[0].matrix.f)")
        values += [math.log10(row[field]) for row in history if row[field]]
    low, high = values.index(min(values)), values.index(max(values))
    slope = (heights[high] - heights[low]) / (values[high] - values[low])
    assert slope < 0
    assert heights == pytest.approx([heights[low] + slope * (value - values[low]) for value in values], abs=0.01)


def test_an_infeasible_grid_names_and_marks_its_violations(page, report):
    violations = report(EVENING)["violations"]
    worst = violations[0]
    expect(page.locator(".sentence")).to_contain_text(
        f"{len(violations)} limits are violated; the worst is the lower voltage limit of bus {worst['id']}, "
        f"at {worst['value']:.5g} pu against 0.95 pu"
    )
    expect(page.locator("#limits .name")).to_have_text([limit["id"] for limit in violations[:5]])
    assert pixels(page, "grid", VIOLATED)
    assert pixels(page, "profile", VIOLATED)


def test_without_a_power_flow_the_cause_is_shown_and_no_voltage(page, report):
    grid = streets()
    for load in grid["loads"]:
        load["p_kw"] *= 1000
    report(grid)
    expect(page.locator(".sentence")).to_contain_text(re.compile("Infeasible.*but no power flow exists"))
    expect(page.locator(".warnings")).to_contain_text("watts")
    expect(page.locator("#profile .missing")).to_contain_text("no power flow")
    assert not re.search("NaN|undefined|null", page.inner_text("main"))


@pytest.mark.parametrize(
    ("options", "words"),
    [({"time_limit_s": 1e-9}, "Stopped at the time limit"), ({"max_iterations": 1}, "Stopped at the iteration limit")],
)
def test_a_stop_is_not_called_optimal(page, report, options, words):
    report(VILLAGE, **options)
    expect(page.locator(".sentence")).to_contain_text(re.compile(f"{words}.*keep every limit, but are not the optimum"))


def test_a_dead_island_is_told_apart(page, report):
    grid = streets()
    grid["lines"][8]["in_service"] = False
    report(grid)
    expect(page.locator(".figures")).to_contain_text("11 buses, 2 de-energised")
    expect(page.locator("#grid .legend")).to_contain_text("De-energised bus")
    page.get_by_role("button", name="roof9").click()
    expect(page.locator(".why")).to_have_text("Its bus has no path to a source, so it gets zero.")
    expect(page.locator(".chosen")).to_contain_text("de-energised: no path to a source")


def test_a_single_bus_without_devices_is_shown(page, report):
    report({"buses": [{"id": "a", "vn_kv": 0.4}], "sources": [{"id": "grid", "bus": "a"}]})
    expect(page.locator(".sentence")).to_contain_text("There is no device to control")
    expect(page.locator("#setpoints .missing")).to_be_visible()
    assert pixels(page, "grid", "f4f1ea")


def test_a_meshed_case_without_coordinates_or_sources_is_laid_out(page, report):
    report((MATPOWER / "data" / "case30.m").read_bytes())
    expect(page.get_by_label("Layout").locator("option")).to_have_text(["Mesh", "Feeder tree"])
    expect(page.locator("#grid .legend")).to_contain_text("Reference bus")
    expect(page.locator("#setpoints thead")).to_contain_text("UnusedMW")
    as_mesh = pixels(page, "grid", FULLY_LOADED)
    page.get_by_label("Layout").select_option("tree")
    assert 0 < as_mesh != pixels(page, "grid", FULLY_LOADED)


def test_hover_tells_of_the_bus_or_the_line_under_the_pointer(page, report):
    grid = streets(2)
    for bus, x in zip(grid["buses"], (0, 50, 100), strict=True):
        bus |= {"x": x, "y": 7}
    result = report(grid)
    x, y = centre(page.locator(".stage"))
    tooltip = page.locator("#grid .tooltip")
    page.mouse.move(x, y)
    expect(tooltip).to_contain_text(f"Bus b0Voltage{result['buses'][1]['vm_pu']:.3f} pu")
    page.mouse.move(x + 150, y + 3)
    expect(tooltip).to_contain_text("Line cable1Fromb0 to b1")
    page.mouse.move(x, y + 100)
    expect(tooltip).to_be_hidden()


def test_the_table_sorts_filters_and_pages(page, report):
    setpoints = report(VILLAGE)["setpoints"]

    def expected(field, descending):
        return pytest.approx(sorted((row[field] for row in setpoints), reverse=descending)[:10], abs=0.0051)

    assert list(map(number, column(page, "curtailed"))) == expected("curtailed_kw", True)
    for descending in (True, False):
        page.locator("th[data-column=q] button").click()
        assert list(map(number, column(page, "q"))) == expected("q_kvar", descending)
    seen = column(page, "device")
    for _ in range(2):
        page.locator("#setpoints").get_by_role("button", name="Next").click()
        seen += column(page, "device")
    assert sorted(seen) == sorted(row["id"] for row in setpoints)
    page.get_by_placeholder("Filter").fill("STORAGE")
    assert column(page, "device") == ["battery-church-7"]


def test_a_capability_is_drawn_to_scale_around_its_setpoint(page, report):
    setpoint = report(streets())["setpoints"][9]
    page.get_by_role("button", name="roof9").click()
    region, rating, point = (
        page.locator(f"#capability .chart .{name}").evaluate("(shape) => DOMRect.fromRect(shape.getBBox()).toJSON()")
        for name in ("region", "rating", "setpoint")
    )
    per_kva = rating["height"] / 15
    assert rating["width"] / per_kva == pytest.approx(30, abs=0.05)
    assert region["height"] / per_kva == pytest.approx(14, abs=0.05)
    assert region["width"] / per_kva == pytest.approx(2 * 14 * math.tan(math.acos(0.95)), abs=0.05)
    p = (rating["bottom"] - point["y"] - point["height"] / 2) / per_kva
    q = (point["x"] + point["width"] / 2 - rating["x"]) / per_kva - 15
    assert (p, q) == pytest.approx((setpoint["p_kw"], setpoint["q_kvar"]), abs=0.05)


def test_the_keyboard_reaches_buses_branches_and_devices(page, report):
    report(streets(30))
    for _ in range(5):  # past the search and the three zoom buttons
        page.keyboard.press("Tab")
    chosen = page.locator(".chosen .subject")
    for key, subject in (
        ("ArrowRight", "Bus busbar"),
        ("ArrowRight", "Bus b0"),
        ("ArrowDown", "Bus b20"),
        ("ArrowRight", "Bus b21"),
        ("Shift+ArrowRight", "Line cable21"),
        ("Shift+ArrowRight", "Line cable22"),
        ("ArrowLeft", "Bus b20"),
    ):
        page.keyboard.press(key)
        expect(chosen).to_have_text(subject)
    expect(page.locator("#capability .subject")).to_have_text("PV roof20")
    expect(page.locator("#profile .ring")).to_be_visible()

    page.locator("th[data-column=device] button").press("Enter")
    page.get_by_role("button", name="roof9").press("ArrowDown")  # over the end of the page
    expect(page.locator(":focus")).to_have_text("roof10")
    expect(chosen).to_have_text("Bus b10")


def test_ids_stay_text_on_the_screen_and_in_the_csv(page, report):
    ids = ["</script><img src=x>", "<!--<script>", "=1+1", " @SUM(A1)", '\t-2,"x"\n', "__proto__", "{data} Größe"]
    grid = streets(len(ids), network_id="</title><b>x</b>")
    for name, device in zip(ids, grid["devices"], strict=True):
        device["id"] = name
    grid["buses"][-1]["id"] = grid["lines"][-1]["to_bus"] = "<i>end</i>"
    grid["loads"][-1]["bus"] = grid["devices"][-1]["bus"] = "<i>end</i>"
    result = report(grid)

    assert page.title() == "</title><b>x</b> · opfd"
    expect(page.locator(".sentence")).to_contain_text("of bus <i>end</i>")
    posted = [row["id"] for row in result["setpoints"]]
    assert sorted(page.locator("#setpoints tbody th").all_text_contents()) == sorted(posted)
    page.locator("#limits .link").first.click()
    expect(page.locator(".chosen")).to_contain_text("Bus <i>end</i>")
    expect(page.locator("img, i")).to_have_count(0)

    text = downloaded_csv(page)
    assert text.startswith("\ufeffid,p_kw,q_kvar,curtailed_kw,")
    rows = list(csv.DictReader(io.StringIO(text[1:], newline="")))
    assert [row["id"] for row in rows] == [("'" if 2 <= at <= 4 else "") + name for at, name in enumerate(posted)]
    assert [float(row["q_kvar"]) for row in rows] == [row["q_kvar"] for row in result["setpoints"]]


def test_five_thousand_buses_make_no_larger_a_document_and_can_be_searched(page, report):
    report(streets(5000))
    expect(page.locator("#setpoints .pager")).to_contain_text("1–10 of 5,000")
    assert page.locator("*").count() < 1000
    page.get_by_label("Find an id").fill("roof4321")
    page.keyboard.press("Enter")
    expect(page.locator(".chosen .subject")).to_have_text("Bus b4321")
    expect(page.locator("#setpoints tr[aria-current] th")).to_have_text("roof4321")
    assert downloaded_csv(page).count("\r\n") == 5001


def test_nothing_overflows_a_phone(page, report):
    page.set_viewport_size({"width": 375, "height": 700})
    report(VILLAGE)
    expect(page.locator("th[data-column=curtailed]")).to_be_visible()
    boxes = page.locator("html, .card, .scroll")
    assert boxes.evaluate_all("boxes => boxes.filter((box) => box.scrollWidth > box.clientWidth).length") == 0
