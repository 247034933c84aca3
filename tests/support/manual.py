"""The manual's pages, and the examples on them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


def text_of(page):
    return page.read_text(encoding="utf-8")


def prose_of(page):
    """Return a page's text without its code blocks."""
    return re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL)


def examples_of(name, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(DOCS / name), re.DOTALL)
