"""Evaluates the statements of a case file. It computes with matrices, and can do nothing else."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import numpy as np

from opfd.formats.matpower.columns import CONSTANTS, INDEX_FUNCTIONS
from opfd.formats.matpower.matlab.functions import FUNCTIONS, call
from opfd.formats.matpower.matlab.matrices import CELLS_PER_STEP, Matrices, Matrix, NotEvaluated, Subscript, scalar
from opfd.formats.matpower.matlab.scanner import refusal
from opfd.formats.matpower.matlab.syntax import CLEARING, WITHOUT_EFFECT, Node, Statement, unknown_statement
from opfd.schemas.problem import MAX_FAULTS, Fault, InputError


@dataclass(frozen=True, slots=True)
class Variable:
    value: "Value"
    line: int | None  # where it was set as a whole; a .mat file has no lines
    row_lines: Sequence[int] = ()  # the line of each row, as long as the rows are those of a table in the file


@dataclass(frozen=True, slots=True)
class Struct:
    fields: dict[str, Variable] = field(default_factory=dict)  # names in lower case


Value = Matrix | str | Struct | None  # None stands for a value that opfd does not need, such as a cell array


class _FollowsFromFault(Exception):
    """The statement uses what an earlier, refused one would have set."""


class _Return(Exception):
    """Stops the evaluation, at a `return` or after too many errors."""

    pass


def evaluate(statements: Sequence[Statement]) -> dict[str, Variable]:
    """Run the statements, and return the variables. Raises an InputError that lists those it cannot evaluate."""
    evaluator = _Evaluator()
    try:
        with np.errstate(all="ignore"):
            evaluator.run(statements)
    except _Return:
        pass
    except InputError as error:
        raise refusal(error.status, evaluator.line, error.detail) from None
    if evaluator.faults:
        faults = [Fault(line=line, message=message) for line, message in evaluator.faults.items()]
        raise InputError.listing("The MATPOWER case", faults)
    return evaluator.variables


class _Evaluator:
    """Runs statements, and keeps the variables and the first error of each line."""

    def __init__(self) -> None:
        self.variables: dict[str, Variable] = {}
        self.faults: dict[int, str] = {}
        self.line = 1
        self._spellings: dict[str, str] = {}
        self._refused: set[str] = set()
        self._matrices = Matrices()
        self._end: int | None = None  # the value of `end` in the current subscript

    def run(self, statements: Sequence[Statement]) -> None:
        for statement in statements:
            self.line, self._end = statement.line, None
            self._matrices.spend(CELLS_PER_STEP)
            try:
                self._run(statement)
            except (NotEvaluated, _FollowsFromFault) as error:
                if statement.target:
                    self._refused.add(_root(statement.target))
                if isinstance(error, NotEvaluated):
                    self.faults.setdefault(self.line, f"{error} {unknown_statement(statement.source)}".strip())
            if len(self.faults) > MAX_FAULTS:
                raise _Return

    def _run(self, statement: Statement) -> None:
        target, expression = statement.target, statement.expression
        if statement.kind == "if":
            condition = call(self._matrices, "~=", [self._matrix(expression), scalar(0.0)])
            self.run(statement.body if condition.size and condition.all() else statement.otherwise)
        elif target is None:
            self._command(expression)
        elif statement.kind == "for":
            for column in self._matrix(expression).T:
                self._store(target, Variable(column.reshape(-1, 1), statement.line))
                self.run(statement.body)
        elif target.kind == "matrix":
            self._assign_several(target, expression)
        elif target.kind == "item":
            self._value(expression)
            self._store(target.parts[0], Variable(None, statement.line))
        elif target.kind == "call":
            self._assign_cells(target, expression)
        else:
            value = self._value(expression)
            self._store(target, Variable(value, statement.line, _row_lines(expression, value)))

    def _command(self, expression: Node) -> None:
        """Run a statement that assigns nothing. The arguments of a command that only prints are not evaluated."""
        callee, *arguments = expression.parts if expression.kind == "call" else (expression,)
        name = _called(callee)
        if name == "return":
            raise _Return
        if name == "define_constants":
            for constant, number in CONSTANTS.items():
                self._store(Node("name", constant), Variable(scalar(float(number)), self.line))
        elif name in CLEARING:
            self._clear([self._text(argument) for argument in arguments])
        elif name not in WITHOUT_EFFECT:
            self._value(expression)

    def _clear(self, words: list[str]) -> None:
        """Delete the variables that the arguments of `clear` or `clearvars` select."""
        if any(word.startswith("-") and word not in ("-all", "-except") for word in words):
            raise NotEvaluated
        at = words.index("-except") if "-except" in words else len(words)
        gone = ["*" if word in ("all", "-all", "variables") else word for word in words[:at]] or ["*"]
        self._matrices.spend(CELLS_PER_STEP * (len(self.variables) + 1) * (sum(map(len, words)) + 1))
        for name in list(self.variables):
            if _is_among(name, gone) and not _is_among(name, words[at + 1 :]):
                del self.variables[name]

    def _assign_several(self, target: Node, expression: Node) -> None:
        """Run `[a, b, …] = f`, where f is `size` or one of MATPOWER's `idx_*` functions."""
        names = [cell for row in target.parts for cell in row.parts]
        if _called(expression) in INDEX_FUNCTIONS:
            numbers = [CONSTANTS[name] for name in INDEX_FUNCTIONS[_called(expression)]]
        elif expression.kind == "call" and _called(expression.parts[0]) == "size" and len(names) == 2:
            numbers = list(self._matrix(expression).flat)
        else:
            raise NotEvaluated
        if len(names) > len(numbers):
            raise NotEvaluated(f"There are only {len(numbers)} values to assign.")
        for name, number in zip(names, numbers, strict=False):
            self._store(name, Variable(scalar(float(number)), self.line))

    def _assign_cells(self, target: Node, expression: Node) -> None:
        """Run an assignment to subscripts, such as `a(1, :) = b`. Assigning `[]` deletes."""
        place, *arguments = target.parts
        old = self._find(place) or Variable(np.zeros((0, 0)), self.line)
        matrix = _as_matrix(old.value)
        subscripts = self._subscripts(matrix, arguments)
        if expression.kind == "matrix" and not expression.parts:
            new = self._matrices.delete(matrix, subscripts)
        else:
            new = self._matrices.put(matrix, subscripts, self._matrix(expression))
        self._store(place, Variable(new, old.line, old.row_lines if len(new) >= len(matrix) else ()))

    def _store(self, place: Node, variable: Variable) -> None:
        """Assign to a variable or to a field of a struct."""
        self._matrices.spend(CELLS_PER_STEP)
        if place.kind == "name":
            self.variables[place.value] = variable
            self._spellings[place.value.lower()] = place.value
        elif place.kind == "field":
            owner = place.parts[0]
            old = self._find(owner) or Variable(Struct(), self.line)
            if not isinstance(old.value, Struct):
                raise NotEvaluated(f"`{place.value[:40]}` is set on something that is not a struct.")
            self._matrices.spend(5 * len(old.value.fields))
            if owner.kind == "name":
                owner = Node("name", self._spelling(owner.value))
            self._store(owner, Variable(Struct(old.value.fields | {place.value.lower(): variable}), old.line))
        else:
            raise NotEvaluated

    def _spelling(self, name: str) -> str:
        """Return the name of the variable that is meant: the exact one if it is set, or else one in another case."""
        return name if name in self.variables else self._spellings.get(name.lower(), name)

    def _find(self, place: Node) -> Variable | None:
        if place.kind == "name":
            return self.variables.get(self._spelling(place.value))
        owner = self._find(place.parts[0]) if place.kind == "field" else None
        return owner.value.fields.get(place.value.lower()) if owner and isinstance(owner.value, Struct) else None

    def _matrix(self, node: Node) -> Matrix:
        return _as_matrix(self._value(node))

    def _text(self, node: Node) -> str:
        if not isinstance(value := self._value(node), str):
            raise NotEvaluated("A name in quotes is needed here.")
        return value

    def _value(self, node: Node) -> Value:
        self._matrices.spend(CELLS_PER_STEP)
        match node.kind:
            case "number" | "numbers":
                return np.array(node.value, ndmin=2)
            case "text":
                return str(node.value)
            case "table":
                return _as_matrix(node.value.values)
            case "name" | "field":
                return self._call(node, ())
            case "call":
                return self._call(node.parts[0], node.parts[1:])
            case "unary" | "binary":
                return self._apply(node.value, node.parts)
            case "range":
                return self._range([self._matrix(part) for part in node.parts])
            case "matrix":
                texts = any(cell.kind == "text" for row in node.parts for cell in row.parts)
                return self._value(node._replace(kind="cells")) if texts else self._table(node.parts)
            case "cells":
                for cell in (cell for row in node.parts for cell in row.parts):
                    self._value(cell)
                return None
        raise NotEvaluated

    def _call(self, callee: Node, arguments: Sequence[Node]) -> Value:
        """Evaluate a name or a field, with any arguments, as a variable, a function or a MATPOWER constant."""
        name = _called(callee)
        if name == "end" and self._end is not None:
            return scalar(float(self._end))
        variable = self._find(callee)
        if variable and not (name in FUNCTIONS and callee.value not in self.variables):
            if not arguments:
                return variable.value
            matrix = _as_matrix(variable.value)
            return self._matrices.pick(matrix, self._subscripts(matrix, arguments))
        if name in FUNCTIONS:
            return self._apply(name, arguments)
        if name == "struct" and len(arguments) % 2 == 0:
            pairs = zip(arguments[::2], arguments[1::2], strict=True)
            return Struct({self._text(key).lower(): Variable(self._value(value), self.line) for key, value in pairs})
        if name == "isfield" and len(arguments) == 2:
            owner = self._value(arguments[0])
            return scalar(isinstance(owner, Struct) and self._text(arguments[1]).lower() in owner.fields)
        if name == "cell":
            return None
        if name.upper() in CONSTANTS and not arguments:
            return scalar(float(CONSTANTS[name.upper()]))
        if _root(callee) in self._refused:
            raise _FollowsFromFault
        raise NotEvaluated(f"`{callee.value[:40]}` is not known." if callee.kind in ("name", "field") else "")

    def _apply(self, name: str, arguments: Sequence[Node]) -> Value:
        """Apply a function or an operator. Transposing or repeating text gives None, because opfd does not need it."""
        values = [self._value(argument) for argument in arguments]
        if name in ("'", "repmat") and values and isinstance(values[0], str | None):
            return None
        return call(self._matrices, name, [_as_matrix(value) for value in values])

    def _subscripts(self, matrix: Matrix, arguments: Sequence[Node]) -> list[Subscript]:
        outer = self._end
        subscripts: list[Subscript] = []
        for axis, argument in enumerate(arguments):
            self._end = matrix.size if len(arguments) == 1 else matrix.shape[min(axis, 1)]
            subscripts.append(None if argument.kind == "all" else self._matrix(argument))
        self._end = outer
        return subscripts

    def _range(self, terms: Sequence[Matrix]) -> Matrix:
        if any(term.size != 1 for term in terms):
            raise NotEvaluated("A range runs between single numbers.")
        first, *step, last = (float(term.item()) for term in terms)
        return self._matrices.count(first, step[0] if step else 1.0, last)

    def _table(self, rows: Sequence[Node]) -> Matrix:
        """Evaluate the rows in square brackets as one matrix, and report the rows whose width differs."""
        line, parts = self.line, []
        for row in rows:
            self.line = row.value
            parts.append(self._matrices.join([self._matrix(cell) for cell in row.parts], axis=1))
        widths = Counter(part.shape[1] for part in parts if part.size)
        if len(widths) > 1:
            usual = widths.most_common(1)[0][0]
            uneven = [(row, part) for row, part in zip(rows, parts, strict=True) if part.shape[1] not in (0, usual)]
            for row, part in uneven[: MAX_FAULTS + 1]:
                self.faults[row.value] = f"This row has {part.shape[1]} cells, where others have {usual}."
            raise _FollowsFromFault
        self.line = line
        return self._matrices.join(parts, axis=0)


def _as_matrix(value: Value) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise NotEvaluated("A text, a struct or a cell array stands where numbers are needed.")
    return value


def _is_among(name: str, patterns: Sequence[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _called(node: Node) -> str:
    """Return the name in `name` or `name()` in lower case, or "" for any other expression."""
    node = node.parts[0] if node.kind == "call" and len(node.parts) == 1 else node
    return str(node.value).lower() if node.kind == "name" else ""


def _root(place: Node) -> str:
    """Return the name of the variable that an expression such as `a.b(1)` starts from."""
    return _root(place.parts[0]) if place.kind in ("field", "call", "item") else _called(place)


def _row_lines(expression: Node, value: Value) -> Sequence[int]:
    """Return the line of each row if the expression is a table in square brackets."""
    if expression.kind == "table":
        lines: list[int] = expression.value.lines
        return lines
    if expression.kind == "matrix" and value is not None and len(_as_matrix(value)) == len(expression.parts):
        return [row.value for row in expression.parts]
    return ()
