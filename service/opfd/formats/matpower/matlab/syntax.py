"""Parses the part of MATLAB that case files use into a tree: assignments, `if`, `for` and matrix expressions."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from opfd.formats.matpower.matlab.scanner import Scanner, refusal, to_number
from opfd.schemas.problem import InputError

MAX_DEPTH = 64

_RANGE, _UNARY = 6, 9
_PRECEDENCE = {
    sign: level
    for level, signs in enumerate(("||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./", "", "^ .^"), 1)
    for sign in signs.split()
}
_BLOCK_ENDS = ("end", "endif", "endfor", "endfunction", "else", "elseif", "function")
_SEPARATORS = (";", ",", "\n")
CLEARING = ("clear", "clearvars")
# Commands that affect only the screen or MATLAB's own settings, and leave the variables alone.
WITHOUT_EFFECT = (
    *("addpath", "beep", "clc", "close", "diary", "disp", "display", "echo", "fflush", "format", "fprintf", "home"),
    *("more", "pause", "printf", "puts", "tic", "toc", "warning", "who", "whos"),
)


class Node(NamedTuple):
    """A node of an expression tree. What `value` and `parts` hold depends on `kind`:

    number, text, name    `value` is the number or the string
    numbers               `value` is a list of adjacent cells
    table                 `value` is a scanner.Table
    row                   `value` is its line, and `parts` are its cells
    matrix, cells         `parts` are the rows; those of a cell array are evaluated only to find errors
    unary, binary         `value` is the operator, and `parts` are the operands
    range                 `parts` are its two or three terms
    all                   a lone colon, which has neither
    field                 `value` is the field's name, and `parts` holds the struct
    call                  `parts` are what is called or indexed, and then the arguments
    item                  `parts` are a cell array, and then its subscripts
    """

    kind: str
    value: Any = None
    parts: tuple["Node", ...] = ()


@dataclass(slots=True)
class Statement:
    kind: str  # assign, command, if or for
    line: int
    source: str  # how it begins, for messages
    expression: Node
    target: Node | None = None
    body: list["Statement"] = field(default_factory=list)
    otherwise: list["Statement"] = field(default_factory=list)


class Script(NamedTuple):
    name: str | None
    outputs: list[str]
    statements: list[Statement]


def parse(text: str) -> Script:
    return _Parser(text).script()


def unknown_statement(source: str) -> str:
    return f"The statement `{source}` is not one that opfd evaluates. Run the case in MATPOWER and post its `savecase`."


class _Parser:
    """A recursive-descent parser for a case file."""

    def __init__(self, text: str) -> None:
        self.words = Scanner(text)
        self.depth = 0

    def script(self) -> Script:
        self._skip_separators()
        name, outputs = self._header() if self._keyword() == "function" else (None, [])
        statements = self._block()
        if self._keyword() in ("end", "endfunction"):
            self.words.advance()
            self._skip_separators()
        # Further functions have no effect, since a call to one is refused.
        if self.words.token.kind != "end" and self._keyword() != "function":
            raise self._unexpected()
        return Script(name, outputs, statements)

    def _header(self) -> tuple[str | None, list[str]]:
        """Parse the `function` line, and return the function's name and its outputs."""
        self.words.advance()
        outputs: list[str] = []
        names: list[str] = []
        while self.words.token.text not in ("\n", ";", ""):
            token = self.words.advance()
            if token.text == "=":
                outputs, names = names, []
            elif token.kind == "name":
                names.append(token.text)
        return names[0] if names else None, outputs

    def _block(self) -> list[Statement]:
        statements = []
        self._skip_separators()
        while self.words.token.kind != "end" and self._keyword() not in _BLOCK_ENDS:
            statements.append(self._statement())
            self._skip_separators()
        return statements

    def _statement(self) -> Statement:
        first, keyword = self.words.token, self._keyword()
        source = self.words.excerpt(first.start)
        if keyword in ("if", "for"):
            statement = self._compound(keyword, source)
            if self._keyword() not in ("end", f"end{keyword}"):
                raise refusal(400, first.line, f"This `{keyword}` has no `end`. Is the file cut short?")
            self.words.advance()
            return statement
        left = self._expression() if keyword not in (*CLEARING, *WITHOUT_EFFECT) else self._command()
        if self._accept("="):
            statement = Statement("assign", first.line, source, self._expression(), left)
        else:
            statement = Statement("command", first.line, source, left)
        if self.words.token.text in (*_SEPARATORS, "") or self._keyword() in _BLOCK_ENDS:
            return statement
        if statement.kind == "command" and left.kind == "name":
            raise refusal(422, first.line, unknown_statement(source))
        raise self._unexpected()

    def _command(self) -> Node:
        """Parse a command, for which `clear a b` means `clear('a', 'b')`."""
        if not self.words.arguments_follow():
            return self._expression()
        name = Node("name", self.words.advance().text)
        return Node("call", None, (name, *(Node("text", word) for word in self.words.words_of_command())))

    def _compound(self, keyword: str, source: str) -> Statement:
        """Parse an `if`, `elseif` or `for`, up to its `end`."""
        self._descend()
        line, target = self.words.advance().line, None
        if keyword == "for":
            target = self._operand(False)
            self._expect("=")
        statement = Statement(keyword, line, source, self._expression(), target, self._block())
        if keyword == "if" and self._keyword() == "elseif":
            statement.otherwise = [self._compound("if", self.words.excerpt(self.words.token.start))]
        elif keyword == "if" and self._keyword() == "else":
            self.words.advance()
            statement.otherwise = self._block()
        self.depth -= 1
        return statement

    def _expression(self, weakest: int = 1, in_row: bool = False) -> Node:
        """Parse an expression whose operators have a precedence of at least `weakest`.

        `in_row` says that it is a cell of a table, where blanks separate cells: [1 -2] has two, and [1 - 2] has one.
        """
        outer = self.depth
        self._descend()
        if self.words.token.text in ("-", "+", "~", "!"):
            left = Node("unary", self.words.advance().text, (self._expression(max(weakest, _UNARY), in_row),))
        else:
            left = self._operand(in_row)
        while (level := _PRECEDENCE.get(self.words.token.text, 0)) >= weakest:
            token = self.words.token
            if in_row and token.text in "+-" and token.spaced and not self.words.blank_follows():
                break
            self.words.advance()
            self._descend()
            parts = (left, self._expression(level + 1, in_row))
            if level != _RANGE:
                left = Node("binary", token.text, parts)
            else:
                left = Node(
                    "range", None, (*parts, self._expression(level + 1, in_row)) if self._accept(":") else parts
                )
        self.depth = outer
        return left

    def _operand(self, in_row: bool) -> Node:
        """Parse a primary expression with any subscripts, fields and transposes that follow it."""
        outer, node = self.depth, self._primary()
        while not (in_row and self.words.token.spaced):
            if self._accept("("):
                node = Node("call", None, (node, *self._arguments(")")))
            elif self._accept("{"):
                node = Node("item", None, (node, *self._arguments("}")))
            elif self._accept("."):
                if self.words.token.kind != "name":
                    raise self._unexpected()
                node = Node("field", self.words.advance().text, (node,))
            elif self._accept("'") or self._accept(".'"):
                node = Node("unary", "'", (node,))
            else:
                break
            self._descend()
        self.depth = outer
        return node

    def _primary(self) -> Node:
        token = self.words.token
        if token.kind == "number":
            return Node("number", to_number(self.words.advance().text))
        if token.kind == "name":
            return Node("name", self.words.advance().text)
        if token.kind == "text":
            return Node("text", self.words.advance().text[1:-1])
        if token.text == "[":
            table = self.words.plain_table()
            return Node("table", table) if table else Node("matrix", None, self._rows("]"))
        if token.text == "{":
            return Node("cells", None, () if self.words.plain_names() else self._rows("}"))
        self._expect("(")
        inner = self._expression()
        self._expect(")")
        return inner

    def _arguments(self, closing: str) -> list[Node]:
        arguments: list[Node] = []
        while not self._accept(closing):
            if arguments:
                self._expect(",")
            arguments.append(Node("all") if self._accept(":") else self._expression())
        return arguments

    def _rows(self, closing: str) -> tuple[Node, ...]:
        opening, rows = self.words.advance(), []
        while not self._accept(closing):
            if self.words.token.kind == "end":
                raise refusal(400, opening.line, f"This `{opening.text}` is never closed. Is the file cut short?")
            line = self.words.token.line
            if cells := self._cells(closing):
                rows.append(Node("row", line, cells))
            else:
                self._skip_separators()
        return tuple(rows)

    def _cells(self, closing: str) -> tuple[Node, ...]:
        cells, ends = [], (*_SEPARATORS, closing, "")
        while self.words.token.text not in ends:
            if numbers := self.words.plain_cells():
                cells.append(Node("numbers", numbers))
            cells.append(self._expression(in_row=True))
            if not (self._accept(",") or self.words.token.spaced or self.words.token.text in ends):
                raise self._unexpected()
        return tuple(cells)

    def _keyword(self) -> str:
        return self.words.token.text.lower() if self.words.token.kind == "name" else ""

    def _accept(self, sign: str) -> bool:
        found = self.words.token.text == sign
        if found:
            self.words.advance()
        return found

    def _expect(self, sign: str) -> None:
        if not self._accept(sign):
            raise self._unexpected()

    def _skip_separators(self) -> None:
        while self.words.token.text in _SEPARATORS:
            self.words.advance()

    def _descend(self) -> None:
        """Count one more level of nesting, and raise InputError beyond MAX_DEPTH."""
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise refusal(400, self.words.token.line, f"This is nested or chained deeper than {MAX_DEPTH} levels.")

    def _unexpected(self) -> InputError:
        token = self.words.token
        if token.text in ("", "\n"):
            return refusal(400, token.line, "The statement ends too early. Is the file cut short?")
        return refusal(
            400, token.line, f"There is a syntax error at {self.words.excerpt(token.start) or token.text!r}."
        )
