"""The names of a CGMES model on the page."""

from tests.support.browser import column
from tests.support.powsybl_grids import town_profiles


def test_profiles_are_opened_together_and_names_stay_text(page, service):
    page.goto(service.url)
    profiles = {name: text.replace("The sun", "&lt;b&gt;Sun") for name, text in town_profiles().items()}
    files = [
        {"name": f"{name}.xml", "mimeType": "text/xml", "buffer": text.encode()} for name, text in profiles.items()
    ]
    page.set_input_files("#file", files)
    page.get_by_text("CGMES model of 7 buses").wait_for()
    page.check("#sgens")
    page.locator("#setpoints tbody tr").first.wait_for()
    assert sorted(column(page, "device")) == ["<b>Sun sun", "The mill mill"]
    page.get_by_placeholder("Find an id").fill("cable l2")
    page.keyboard.press("Enter")
    assert "Cable l2 l2" in page.locator("#grid .subject").first.inner_text()
