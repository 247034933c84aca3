"""The guide and the README against the product: their commands run, and print what the pages show."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.support.guide import Reader, commands_left_out, matches
from tests.support.manual import DOCS, ROOT, text_of
from tests.support.servers import missing
from tests.support.service import start_service

PAGES = [ROOT / "README.md", DOCS / "index.md", *sorted((DOCS / "guide").glob("*.md"))]
LEFT_OUT = ("docker", "kubectl", "make")  # Commands of these programs, in `sh` blocks, are the only ones not run.

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    """That of a service with the default settings, which stands for the reader's `make serve`."""
    for tool in ("curl", "openssl"):
        if not shutil.which(tool):
            missing(tool)
    # Otherwise the first command would also print that it is compiling.
    subprocess.run([sys.executable, "-m", "opfd", "compile"], check=True, capture_output=True)
    with start_service(tmp_path_factory.mktemp("guide")) as service:
        yield service.http.base_url.port


@each_page
def test_the_commands_print_what_the_page_shows(page, port, tmp_path):
    with Reader(tmp_path, port) as reader:
        reader.follow(text_of(page))


@each_page
def test_only_commands_that_cannot_run_in_a_test_are_left_out(page):
    for command in commands_left_out(text_of(page)):
        program = re.sub(r'^\w+="[^"]*" ', "", command).split()[0]
        assert program in LEFT_OUT, command


@pytest.mark.parametrize(
    ("right", "wrong"),
    [('"p_kw": 47.19', '"p_kw": 47.29'), ('"status": "optimal"', '"status": "stalled"'), ("0.2,", "0.3,")],
)
def test_a_page_with_a_wrong_output_fails(right, wrong, port, tmp_path):
    readme = text_of(ROOT / "README.md")
    assert right in readme
    with Reader(tmp_path, port) as reader, pytest.raises(AssertionError, match="The page shows"):
        reader.follow(readme.replace(right, wrong))


@pytest.mark.parametrize(
    ("shown", "real", "expected"),
    [
        ('{"p_kw": 8.00, ...}', '{"p_kw":7.99999,"q_kvar":1e-7}', True),
        ("at 2026-06-21T12:00:00Z in 0.9 ms", "at 2027-01-01T08:30:00.25Z in 1,200.5 ms", True),
        ("5.95", "5.96", True),
        ("5.95", "5.97", False),
        ("5.95", "-5.95", False),
        ("1.1 pu", "1.2 pu", False),
        ("mill-4", "mill-3", False),
        ("a b", "a b c", False),
        ("b ...", "a b c", False),
        ("... c ... a ...", "a b c", False),
        ("", "a warning", False),
    ],
)
def test_only_what_varies_is_tolerated(shown, real, expected):
    assert matches(shown, real) == expected
