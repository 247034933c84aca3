"""The manual against the product: its links lead somewhere, and its examples run."""

import json
import re

import pytest

from tests.support.loop import Loop
from tests.support.manual import DOCS, ROOT, examples_of, text_of

PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def anchors_of(page):
    prose = re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", prose)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in text_of(PAGES[0])] == []


def test_every_warning_is_explained():
    source = "".join(map(text_of, (ROOT / "service").rglob("*.py")))
    codes = set(re.findall(r'(?:code=|\.warn\(\s*)"(\w+)"', source))
    assert len(codes) > 50
    assert codes - set(re.findall(r"`(\w+)`", "".join(map(text_of, PAGES)))) == set()


@pytest.mark.parametrize(
    ("name", "first_line"),
    [
        ("reference/cli.md", "optimal True"),
        ("reference/results.md", "infeasible"),
        ("architecture.md", "village.json: at least 31 kW"),
    ],
)
def test_the_python_examples_run(name, first_line, capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    [example] = examples_of(name, "python")
    exec(example, {})
    assert capsys.readouterr().out.splitlines()[0] == first_line


def test_the_posts_of_the_loop_fit_their_grids():
    village, farm = text_of(ROOT / "examples" / "village.json"), examples_of("reference/unbalanced.md", "json")[0]
    planned, metered, by_phase = (
        Loop(json.loads(grid)).post(**json.loads(post))
        for grid, post in zip((village, village, farm), examples_of("reference/loop.md", "json"), strict=True)
    )
    assert (planned.status, len(planned.periods)) == ("optimal", 3)
    assert (metered.status, by_phase.status) == ("optimal", "optimal")
    assert {row.phase for row in by_phase.model_errors} >= {"a", "b"}
