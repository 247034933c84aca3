"""The manual against the product: its links lead somewhere, its tables are current, and its examples run."""

import json
import re
import tomllib
from typing import get_args

import pytest
from pydantic import BaseModel

from opfd.schemas.networks import MeasurementOptions, MeasurementResult
from opfd.schemas.warning_codes import CATALOGUE
from tests.support.loop import Loop
from tests.support.manual import DOCS, ROOT, examples_of, prose_of, text_of
from tools import reference_tables

SITE = sorted(DOCS.rglob("*.md"))
PAGES = [ROOT / "README.md", *SITE]
REFERENCE = DOCS / "reference"
FOLDERS = ".ci|benchmarks|container|docs|examples|openapi|service|tests|tools"

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def anchors_of(page):
    """Return the anchors as GitHub makes them."""
    titles = re.findall(r"(?m)^#+ (.*)", prose_of(page))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def links_of(page):
    """Return the file and the anchor of each link that stays in the repository."""
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose_of(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in links]


def pages_in(navigation):
    if isinstance(navigation, str):
        return [DOCS / navigation]
    entries = navigation.values() if isinstance(navigation, dict) else navigation
    return [page for entry in entries for page in pages_in(entry)]


def first_column_of(name):
    return set(re.findall(r"(?m)^\| `(\w+)` \|", text_of(REFERENCE / name)))


def field_names(annotation):
    """Return the names of a model's fields, with those of the models inside it."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields
        return set(fields).union(*(field_names(field.annotation) for field in fields.values()))
    return set().union(*map(field_names, get_args(annotation)))


@each_page
def test_every_link_leads_somewhere(page):
    broken = [
        f"{target}#{anchor}"
        for target, anchor in links_of(page)
        if not target.exists() or (anchor and anchor not in anchors_of(target))
    ]
    assert broken == []


def test_no_link_leaves_the_site():
    """The site contains only docs/, so a page names any other file in a code span."""
    assert [(page, target) for page in SITE for target, _ in links_of(page) if DOCS not in target.parents] == []


@each_page
def test_every_path_in_a_code_span_exists(page):
    paths = re.findall(rf"`((?:{FOLDERS})/[\w./*-]*)(?:::\w+)?`", prose_of(page))
    assert [path for path in paths if not any(ROOT.glob(path))] == []


def test_the_navigation_has_every_page_once():
    navigation = tomllib.loads(text_of(ROOT / "zensical.toml"))["project"]["nav"]
    assert sorted(pages_in(navigation)) == SITE


def test_the_index_of_the_reference_lists_every_page():
    listed = {target for target, _ in links_of(REFERENCE / "index.md")}
    assert set(REFERENCE.glob("*.md")) - listed == {REFERENCE / "index.md"}


def test_the_generated_tables_are_current():
    assert reference_tables.main(["--check"]) == 0, "Run: make docs"


def test_a_stale_table_is_noticed_and_regenerated(tmp_path):
    page = tmp_path / "settings.md"
    current = text_of(REFERENCE / page.name)
    page.write_text(current.replace("| 8000 |", "| 80 |"), encoding="utf-8")
    assert reference_tables.main(["--check"], tmp_path) != 0
    assert reference_tables.main([], tmp_path) == 0
    assert text_of(page) == current


def test_every_warning_option_and_field_of_a_result_has_a_row():
    assert first_column_of("warnings.md") == {code for topic in CATALOGUE.values() for code in topic}
    assert first_column_of("options.md") == field_names(MeasurementOptions)
    assert first_column_of("results.md") >= field_names(MeasurementResult)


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
    metered, by_phase, planned = (
        Loop(json.loads(grid)).post(**json.loads(post))
        for grid, post in zip((village, farm, village), examples_of("reference/loop.md", "json"), strict=True)
    )
    assert (planned.status, len(planned.periods)) == ("optimal", 3)
    assert (metered.status, by_phase.status) == ("optimal", "optimal")
    assert {row.phase for row in by_phase.model_errors} >= {"a", "b"}
