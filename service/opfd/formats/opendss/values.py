"""Reads OpenDSS's values: numbers, reverse-Polish expressions, flags, matrices and buses."""

import math
import operator
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from opfd.arrays import Floats
from opfd.formats.opendss.syntax import ScriptError, words_of
from opfd.formats.text.findings import LARGEST
from opfd.wording import quoted

MOST_CONDUCTORS = 24
OPEN_OHM = 1e9  # An impedance of at least this is an open circuit.
_MOST_NODE = 100_000
_SMALLEST = 1e-30  # less counts as 0, so that products of a few numbers do not vanish

_UNARY: dict[str, Callable[[float], float]] = {
    "sqrt": math.sqrt,
    "sqr": lambda x: x * x,
    "inv": lambda x: 1 / x,
    "ln": math.log,
    "exp": math.exp,
    "log10": math.log10,
    "sin": lambda x: math.sin(math.radians(x)),
    "cos": lambda x: math.cos(math.radians(x)),
    "tan": lambda x: math.tan(math.radians(x)),
    "asin": lambda x: math.degrees(math.asin(x)),
    "acos": lambda x: math.degrees(math.acos(x)),
    "atan": lambda x: math.degrees(math.atan(x)),
}
_BINARY: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "atan2": lambda y, x: math.degrees(math.atan2(y, x)),
}
_LONGEST_SUM = 1000


def number(text: str, *, unbounded: bool = False) -> float:
    """Read a number or an expression. An `unbounded` one may be as large as 1e99, and then counts as LARGEST."""
    try:
        value = float(text)
    except ValueError:
        value = _reverse_polish(text)
    if unbounded and abs(value) > LARGEST:
        return math.copysign(LARGEST, value)
    if not -LARGEST <= value <= LARGEST:
        raise ScriptError(f"{quoted(text)} is not a number between -{LARGEST:g} and {LARGEST:g}.")
    return 0.0 if -_SMALLEST < value < _SMALLEST else value


def unbounded(text: str) -> float:
    """Read an impedance or a limit, for which scripts type a huge number to mean an open circuit or no limit."""
    return number(text, unbounded=True)


def _reverse_polish(text: str) -> float:
    if len(text) > _LONGEST_SUM:
        raise ScriptError(f"An expression may have at most {_LONGEST_SUM:,} characters.")
    stack: list[float] = []
    try:
        for word in words_of(text):
            if word in _UNARY:
                stack.append(_UNARY[word](stack.pop()))
            elif word in _BINARY:
                stack.append(_BINARY[word](stack.pop(-2), stack.pop()))
            elif word == "swap":
                stack.append(stack.pop(-2))
            else:
                stack.append(math.pi if word == "pi" else float(word))
        return stack[-1]
    except (ValueError, IndexError, ArithmeticError):
        raise ScriptError(
            f"{quoted(text)} is neither a number nor a reverse-Polish expression that gives one."
        ) from None


def integer(text: str) -> int:
    return round(number(text))


def counted(text: str, most: int = MOST_CONDUCTORS, least: int = 1) -> int:
    """Read an integer that must be from `least` to `most`."""
    if not least <= (value := integer(text)) <= most:
        raise ScriptError(f"{quoted(text)} is not from {least} to {most}.")
    return value


def flag(text: str) -> bool:
    return text.startswith(("y", "t"))


def complex_number(text: str) -> complex:
    return complex(*map(unbounded, words_of(text)[:2]))


def symmetric_matrix(text: str, order: int) -> Floats:
    """Read a symmetric matrix whose rows end with `|`. The lower triangle is used, and a missing entry is 0."""
    matrix = np.zeros((order, order))
    for i, row in enumerate(text.split("|", order)[:order]):
        entries = words_of(row)
        if len(entries) > order:
            raise ScriptError(
                f"A row has {len(entries)} entries, for {order} phases. Set the phases first, and separate the rows "
                "with |."
            )
        matrix[i, : i + 1][: len(entries)] = matrix[: i + 1, i][: len(entries)] = [*map(unbounded, entries[: i + 1])]
    return matrix


def bus_and_nodes(text: str, phases: int, conductors: int) -> tuple[str, tuple[int, ...]]:
    """Split `name.1.2` into the bus's name and a node for each conductor.

    A phase that is given no node goes to node 1, 2, … by its position, and any other conductor goes to earth.
    """
    name, _, nodes = text.partition(".")
    if not name:
        raise ScriptError(f"The bus {quoted(text)} has no name.")
    return name, _nodes(nodes[:200], phases, conductors)


@lru_cache(maxsize=1024)
def _nodes(text: str, phases: int, conductors: int) -> tuple[int, ...]:
    words = text.removesuffix(".").split(".") if text else []
    if not all(word.strip().isdecimal() and int(word) < _MOST_NODE for word in words):
        raise ScriptError(
            f"The nodes {quoted('.' + text)} of a bus are not whole numbers from 0 to {_MOST_NODE - 1:,}."
        )
    usual = [*range(1, phases + 1), *[0] * conductors]
    return (*map(int, words), *usual[len(words) :])[:conductors]
