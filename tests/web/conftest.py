import itertools

import pytest

from opfd import pipeline
from opfd.report.html import render_report
from opfd.schemas.options import Options
from tests.support.browser import chromium, watched_page
from tests.support.snapshots import as_body


@pytest.fixture(scope="module")
def browser():
    """Not for the session: Playwright holds this thread's event loop, which other tests need."""
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    with watched_page(browser) as opened:
        yield opened


@pytest.fixture
def report(page, tmp_path):
    """Solves a grid, opens its report from a file with the network off, and returns the result."""
    pipeline.warm_up()
    page.context.set_offline(True)
    numbers = itertools.count()

    def open_report(grid, **given):
        body, options = grid if isinstance(grid, bytes) else as_body(grid), Options(**{"detail": "causes"} | given)
        result = pipeline.solve(body, options).result
        path = tmp_path / f"report-{next(numbers)}.html"
        path.write_text(render_report(pipeline.describe_file(body, options), options, result), encoding="utf-8")
        page.goto(path.as_uri())
        return result

    return open_report
