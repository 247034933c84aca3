"""Banks, output steps and uncontrollable devices on the page."""

from opfd import pipeline
from opfd.report.html import render_report
from opfd.schemas.options import Options
from tests.support.browser import column, downloaded_csv
from tests.support.snapshots import as_body
from tests.support.solving import solved, street


def test_banks_steps_and_uncontrollable_devices_are_shown(page, tmp_path):
    result = solved(street()) | {"shunts": [{"id": "reactor", "step": 2, "steps": 4}]}
    result["setpoints"][0]["controllable"], result["setpoints"][1]["step"] = False, 0.6
    path, description = tmp_path / "report.html", pipeline.describe_file(as_body(street()), Options())
    path.write_text(render_report(description, Options(), result), encoding="utf-8")
    page.goto(path.as_uri())
    assert page.locator("#banks tbody tr > *").all_inner_texts() == ["reactor", "2", "4"]
    assert "is at step 2 of 4." in page.locator("#verdict").inner_text()
    assert {"Not controllable", "Step 60%"} < set(column(page, "control"))
    header, first, second, *_ = downloaded_csv(page).splitlines()
    assert [line.split(",")[6:8] for line in (header, first, second)] == [
        ["controllable", "step"],
        ["false", ""],
        ["true", "0.6"],
    ]
    assert first.endswith('"reactor: step 2 of 4"')
