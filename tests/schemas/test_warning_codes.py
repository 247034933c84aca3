"""The catalogue of warning codes against the source of the package."""

import ast
from typing import get_args

import pytest

from opfd.schemas.result import Status
from opfd.schemas.warning_codes import CATALOGUE
from tests.support.manual import ROOT, text_of

WARNING_FUNCTIONS = {"warn", "warn_rows"}

# The expressions that compute a code, with the codes that each can give.
COMPUTED = {
    "answer.status.value": set(get_args(Status)) - {"optimal"},
    "f'{quality}_reading'": {"invalid_reading", "stale_reading"},
}


def code_given_by(node):
    """Return the expression for the code if the node makes a warning, and otherwise None."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name), args=arguments, keywords=keywords):
            if name == "Notice" or name in WARNING_FUNCTIONS:
                return next(iter([one.value for one in keywords if one.arg == "code"] + arguments))
        case ast.Dict(keys=[ast.Constant(value="code"), ast.Constant(value="message")], values=[code, _]):
            return code
    return None


def values_of(code, scope):
    """Return the codes that an expression can give. One that only passes on an existing code gives none."""
    match code:
        case ast.Constant(value=value):
            return {value}
        case ast.Attribute(attr="code"):
            return set()
        case ast.Name() if getattr(scope, "name", None) in {*WARNING_FUNCTIONS, "notices"}:
            return set()
        case ast.Name():
            # The function loops over rows that begin with a code, such as (code, message, elements).
            rows = [one for one in ast.walk(scope) if isinstance(one, ast.Tuple) and len(one.elts) > 2]
            if firsts := [row.elts[0] for row in rows if isinstance(row.elts[0], ast.Constant | ast.JoinedStr)]:
                return set().union(*(values_of(first, scope) for first in firsts))
    assert ast.unparse(code) in COMPUTED, f"Add the codes that {ast.unparse(code)} can give to COMPUTED."
    return COMPUTED[ast.unparse(code)]


def codes_in(node, scope=None):
    scope = node if isinstance(node, ast.Module | ast.FunctionDef | ast.AsyncFunctionDef) else scope
    own = values_of(code, scope) if (code := code_given_by(node)) else set()
    return own.union(*(codes_in(child, scope) for child in ast.iter_child_nodes(node)))


def test_the_catalogue_has_each_code_that_the_package_emits_once_and_no_other():
    emitted = set().union(*(codes_in(ast.parse(text_of(path))) for path in (ROOT / "service").rglob("*.py")))
    assert sorted(code for topic in CATALOGUE.values() for code in topic) == sorted(emitted)


@pytest.mark.parametrize(
    "source",
    [
        "Notice(code='new', message=text)",
        "findings.warn_rows('new', text, ids, rows)",
        "stored = {'code': 'new', 'message': text}",
        "def f(): return [Notice(code=code, message=text) for code, text, rows in [('new', 'Text', rows)]]",
    ],
)
def test_each_way_to_emit_a_code_is_found(source):
    assert codes_in(ast.parse(source)) == {"new"}


def test_a_code_that_cannot_be_read_from_the_source_is_not_overlooked():
    with pytest.raises(AssertionError, match="COMPUTED"):
        codes_in(ast.parse("def f(kind): findings.warn(kind, 'Text')"))
