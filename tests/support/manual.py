"""The manual's pages, and the examples on them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


def text_of(page):
    return page.read_text(encoding="utf-8")


def examples_of(name, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(DOCS / name), re.DOTALL)
