"""The page shows the operations that a result depends on."""

from playwright.sync_api import expect

from tests.support.browser import choose_file
from tests.support.solving import changed
from tests.support.switched_grids import after, ring


def test_the_operations_that_restore_supply_are_listed_in_order(page, service):
    grid = changed(after(ring(), []), "lines", "busbar-a1", in_service=False) | {"devices": []}
    page.goto(service.url)
    choose_file(page, changed(grid, "lines", "b1-b2", i_max_a=15))
    expect(page.locator("#verdict")).to_contain_text("9 kW of load has no supply")
    expect(page.locator("#switching")).to_be_hidden()
    page.get_by_role("combobox", name="Switches").select_option("optimised")
    expect(page.locator("#switching tbody tr > *")).to_have_text(
        ["1", "Open", "Line a1-a2", "2", "Close", "Switch tie"]
    )
    expect(page.locator("#verdict")).to_contain_text("This holds only after 2 switching operations.")
