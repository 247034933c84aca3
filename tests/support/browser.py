"""Real headless Chromium, and ways to work the page as a user does."""

import contextlib
import json
import shutil

from tests.support.servers import missing

_FLAGS = "gpu quic background-networking component-update sync"
_PIXELS = """(canvas, [red, green, blue]) => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.filter((_, at) => at % 4 == 0 && data[at] == red && data[at + 1] == green && data[at + 2] == blue).length;
}"""


@contextlib.contextmanager
def chromium():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not path:
        missing("Chromium")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=20_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[f"--disable-{flag}" for flag in _FLAGS.split()])


@contextlib.contextmanager
def watched_page(browser, width=1400, height=900, zone="UTC", **context):
    """Fails on a script's error, a breach of the content security policy, or a request to another host."""
    faults = []

    def on_console(message):
        # A refusal by the service is logged too, and is the page's to show.
        if message.type in ("error", "warning") and not message.text.startswith(("Failed to load", "Canvas2D")):
            faults.append(message.text)

    def on_request(request):
        if not request.url.startswith(("http://127.0.0.1:", "file:", "blob:")):
            faults.append(request.url)

    page = browser.new_page(viewport={"width": width, "height": height}, timezone_id=zone, **context)
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("console", on_console)
    page.on("request", on_request)
    try:
        yield page
    finally:
        page.close()
    assert not faults


def choose_file(page, content, name="grid.json"):
    body = content if isinstance(content, bytes) else json.dumps(content).encode()
    page.set_input_files("#file", {"name": name, "mimeType": "application/octet-stream", "buffer": body})


def column(page, key):
    """The cells of a column of the setpoints, as shown."""
    cells = "th" if key == "device" else f"td[data-column={key}]"
    return page.locator(f"#setpoints tbody {cells}").all_inner_texts()


def pixels(page, panel, colour):
    """How many pixels of a panel's drawing have exactly this colour, once it is painted."""
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return page.locator(f"#{panel} canvas[role=application]").evaluate(_PIXELS, list(bytes.fromhex(colour)))


def downloaded_csv(page):
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    return download.value.path().read_bytes().decode()


def drop(page, *paths):
    """As from a file manager: no script can make the entry of a folder."""
    browser = page.context.new_cdp_session(page)
    data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
    for kind in ("dragEnter", "dragOver", "drop"):
        browser.send("Input.dispatchDragEvent", {"type": kind, "x": 300, "y": 200, "data": data})


def find(page, name):
    """Choose an element by the map's search, and return the facts that are shown about it."""
    search = page.get_by_role("searchbox", name="Find an id")
    search.fill(name)
    search.press("Enter")
    return page.locator("#grid .chosen")
