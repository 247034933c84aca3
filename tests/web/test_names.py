"""The names of a CGMES model on the page."""

from tests.support.browser import column
from tests.support.powsybl_grids import profiles, town, town_profiles, zipped


def test_profiles_are_opened_together_and_names_stay_text(page, service):
    page.goto(service.url)
    texts = {name: text.replace("The sun", "&lt;b&gt;Sun") for name, text in town_profiles().items()}
    files = [{"name": f"{name}.xml", "mimeType": "text/xml", "buffer": text.encode()} for name, text in texts.items()]
    page.set_input_files("#file", files)
    page.get_by_text("CGMES model of 7 buses").wait_for()
    page.get_by_label("Static generators").select_option("sgens")
    page.locator("#setpoints tbody tr").first.wait_for()
    assert sorted(column(page, "device")) == ["<b>Sun sun", "The mill mill"]
    page.get_by_placeholder("Find an id").fill("cable l2")
    page.keyboard.press("Enter")
    assert "Cable l2 l2" in page.locator("#grid .subject").first.inner_text()


def test_a_switching_operation_has_its_name(page, report):
    net = town(sun_mw=1.0)
    net.update_lines(id="l2", connected1=False, connected2=False)
    report(zipped({f"{name}.xml": text for name, text in profiles(net).items()}), switches="optimised")
    assert page.locator("#switching tbody th").all_inner_texts() == ["Switch Ring tie tie"]
