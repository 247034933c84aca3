"""The map and the voltage profile show the grid after its switching operations."""

from datetime import UTC, datetime

import numpy as np
import pandapower
import pytest
from playwright.sync_api import expect

from opfd.formats.load import load_network
from opfd.grid.model import Change
from opfd.grid.network_models import describe
from opfd.schemas.options import Options
from tests.support import pandapower_nets
from tests.support.browser import find, pixels
from tests.support.matpower_cases import THREE_BUSES
from tests.support.phases import SCRIPT
from tests.support.snapshots import EXAMPLES, as_body
from tests.support.solving import changed
from tests.support.switched_grids import after, ring, tied_grid

TEAL = "12756a"
_WIRING = """async ([description, switching]) => {
  const { buildModel } = await import("/static/model/grid.js");
  const { points, links } = buildModel({ description, result: switching && { switching } });
  const working = links.filter((link) => link.in_service);
  // A balanced grid keeps the inner point of a line that it has closed.
  const kept = points.filter((bus) => switching || bus.id || bus.links.length);
  return {
    points: kept.map((bus) => String([bus.id, bus.energised, bus.hops])).sort(),
    links: working.map((link) => String([link.table, link.from.id, link.to.id])).sort(),
  };
}"""


def switched_net():
    """Return a pandapower ring that is open at a line's switch, with an open and a closed switch between buses."""
    net = pandapower.create_empty_network()
    buses = pandapower.create_buses(net, 5, 20)
    pandapower.create_ext_grid(net, buses[0])
    for start, end in ((0, 1), (1, 2), (2, 0)):
        line = pandapower.create_line(net, start, end, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
        pandapower.create_switch(net, start, line, "l", closed=start != 2)
    pandapower.create_switch(net, 2, 3, "b", closed=False)
    pandapower.create_switch(net, 1, 4, "b")
    return pandapower_nets.saved(net)


def test_the_drawn_wiring_is_that_of_the_grid_that_was_solved(page, service):
    """Each open element is closed, and in a second trial a closed one that is in a loop by then is opened too."""
    page.goto(service.url)
    tied = [as_body(tied_grid(seed, True, seed % 2 == 1)) for seed in range(4)]
    opened = 0
    for body in (*tied, SCRIPT, THREE_BUSES.encode(), switched_net()):
        grid = load_network(body, Options(switches="optimised"))
        closing = [row for row, one in enumerate(grid.switchables) if not one.posted]
        supplied = None
        for more in [[], *([row] for row, one in enumerate(grid.switchables) if one.posted)]:
            switched = grid.changed(Change(operations=np.array(closing + more, np.int64)))
            expected = describe(switched)
            energised = [bus["id"] for bus in expected["buses"] if bus["id"] and bus["energised"]]
            if energised != (supplied := supplied or energised):
                continue
            operations, opened = [one._asdict() for one in switched.switching], opened + len(more)
            assert page.evaluate(_WIRING, [describe(grid), operations]) == page.evaluate(_WIRING, [expected, None])
    assert opened > 20


def test_the_operations_are_marked_and_found_on_the_map(page, report):
    village = (EXAMPLES / "village.json").read_bytes()
    report(village)
    assert pixels(page, "grid", TEAL) == 0
    closes, opens = report(village, switches="optimised")["switching"]
    assert pixels(page, "grid", TEAL) > 100
    expect(page.locator("#grid .legend")).to_contain_text("To closeTo open")
    page.locator("#switching").get_by_role("button", name=closes["id"]).click()
    expect(page.locator("#grid .chosen")).to_contain_text("green to church-2Switchingclose it in step 1")
    page.locator("#switching").get_by_role("button", name=opens["id"]).click()
    expect(page.locator("#grid .chosen")).to_contain_text("brook-1 to an open end at bakerySwitchingopen it in step 2")


@pytest.mark.parametrize("model", ["balanced", "unbalanced"])
def test_restored_buses_are_drawn_as_if_the_grid_had_been_posted_so(page, report, model):
    grid = changed(ring(model), "lines", "busbar-a1", in_service=False)
    if model == "unbalanced":
        grid = changed(grid, "devices", "pv-a1", phases="ab", connection="delta", v_min_pu=0.95, v_max_pu=1.05)

    def profile():
        return [page.locator(f"#profile {part}").text_content() for part in ("svg", "p.hint")]

    operations = report(grid)["switching"]
    assert {"table": "switches", "id": "tie", "closed": True} in operations
    expect(page.locator("#grid .legend")).not_to_contain_text("De-energised")
    find(page, "a3")
    page.locator("#grid canvas[role=application]").press("ArrowLeft")
    expect(page.locator("#grid .chosen .subject")).to_have_text("Bus b2")
    drawn = profile()
    report(after(grid, operations))
    assert drawn == profile()


def test_a_stored_network_shows_the_operations_of_a_post_that_alone_asked_for_them(page, http, network_id):
    http.put(f"/v1/networks/{network_id}", json=after(changed(ring(), "lines", "busbar-a1", in_service=False), []))
    post = {"timestamp": datetime.now(UTC).isoformat()}
    http.post(f"/v1/networks/{network_id}/measurements?switches=optimised", json=post).raise_for_status()
    page.goto(f"{http.base_url}#network={network_id}")
    page.locator("#switching").get_by_role("button", name="tie").click()
    expect(page.locator("#grid .chosen")).to_contain_text("Switch tieFroma3 to b2Switchingclose it in step")
    expect(page.locator("#grid .legend")).not_to_contain_text("De-energised")
