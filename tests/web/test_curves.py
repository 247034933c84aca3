"""A device's curves and steps are drawn in its capability, and its operating point lies on them."""

import pytest
from playwright.sync_api import expect

from tests.support.browser import find
from tests.support.curved_lanes import curved_lanes
from tests.support.solving import by_id, changed

_IS_ON = """(path, dot) => [...path.closest(".chart").querySelectorAll(dot)]
  .some((circle) => path.isPointInStroke(new DOMPoint(circle.cx.baseVal.value, circle.cy.baseVal.value)))"""


@pytest.mark.parametrize("model", ["balanced", "unbalanced"])
def test_each_device_is_drawn_on_its_own_curves(page, report, model):
    grid = changed(curved_lanes(model), "devices", "s3", volt_watt=[[1.0, 0.25], [1.05, 0.1]])
    grid = changed(grid, "devices", "s2", p_steps=[0, 0.2, 0.4, 0.6])
    if model == "unbalanced":  # so that the phases differ, and only their mean is on the curve
        grid["loads"].append({"id": "oven", "bus": "n4", "phases": "a", "p_kw": 6})
    setpoints = by_id(report(grid)["setpoints"])
    plane, by_voltage = page.locator("#capability .chart").first, page.locator("#capability .by-voltage")

    for device, curve in (("n4", "volt-var"), ("s3", "volt-watt")):
        find(page, device)
        assert plane.locator(f"path.{curve}").evaluate(_IS_ON, ".setpoint")
        assert by_voltage.locator(f"path.{curve}").evaluate(_IS_ON, ".operating")
        expect(page.locator("#capability .why")).to_contain_text(f"its {curve} curve")

    find(page, "s2")
    assert plane.locator("path.watt-var").evaluate(_IS_ON, ".setpoint")
    expect(by_voltage).to_be_hidden()
    expect(plane.locator("path.step")).to_have_count(4)
    assert plane.locator("path.step.taken").evaluate(_IS_ON, ".setpoint")
    expect(page.locator("#capability .why")).to_contain_text(f"step of {setpoints['s2']['step']:.0%}")


def test_without_voltages_the_curves_are_drawn_without_an_operating_point(page, report):
    report(curved_lanes("balanced"), detail="setpoints")
    find(page, "n2")
    expect(page.locator("#capability .by-voltage path.curve")).to_have_count(2)
    expect(page.locator("#capability .operating")).to_have_count(0)
    expect(page.locator("#capability .why")).to_contain_text("It is expected to give")
