"""Posts to a stored network, and waits for the page that follows it."""

from datetime import UTC, datetime, timedelta

from tests.support.service import wait_until

TOO_LOW = [{"id": "b0", "v_min_pu": 0.5, "v_max_pu": 0.6}]


def post(http, name, tables=None, age_s=0, **options):
    body = {"timestamp": (datetime.now(UTC) - timedelta(seconds=age_s)).isoformat()} | (tables or {})
    reply = http.post(f"/v1/networks/{name}/measurements", json=body, params={"valid_for_s": 3600} | options)
    return reply.raise_for_status().json()


def hurry(page, condition, step_ms=1000):
    """Moves the clock in steps until the condition holds, and returns the seconds that it was moved by."""
    steps = []
    wait_until(lambda: steps.append(page.clock.fast_forward(step_ms)) or page.wait_for_timeout(60) or condition())
    return len(steps) * step_ms / 1000


def shows(page, selector, text):
    return lambda: text in "".join(page.locator(selector).all_inner_texts())


def headline(page):
    return page.locator("#verdict .sentence strong")
