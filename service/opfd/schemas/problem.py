"""The errors with which a request is refused, as RFC 9457 problem documents."""

from collections.abc import Sequence
from http import HTTPStatus
from typing import Any

from pydantic import BaseModel

from opfd.schemas.fields import about

MAX_FAULTS = 50


class Fault(BaseModel):
    """One thing that is wrong with the input."""

    pointer: str = about(
        "A JSON pointer to the faulty value. It is empty if the fault concerns the input as a whole.",
        "/loads/1/bus",
        default="",
    )
    id: str | None = about("The id of the element that has the fault.", "house-7", default=None)
    file: str | None = about(
        "The file that `line` refers to, if the input has several. It is left out otherwise.",
        "Lines.dss",
        default=None,
        exclude_if=lambda file: file is None,
    )
    line: int | None = about("The line of the file, counted from 1, if it is known.", 42, default=None)
    column: str | None = about(
        "The title of the column in a CSV table. It is left out for other input.",
        "p_kw",
        default=None,
        exclude_if=lambda column: column is None,
    )
    message: str = about("What is wrong and what to change.", "There is no bus 'b77'. Did you mean 'b7'?")


def place_of(fault: Fault) -> str:
    """Describe where a fault is. The text is empty if the fault concerns the input as a whole."""
    line, element = f"line {fault.line}" if fault.line else "", f"({fault.id})" if fault.id else ""
    line += f", column {fault.column}" if fault.column else ""
    return " ".join(filter(None, [fault.file, line, fault.pointer, element]))


class ProblemDetails(BaseModel):
    """Why a request was refused."""

    type: str = about(
        "The kind of problem. `about:blank` means that the HTTP status says what kind it is.", "about:blank"
    )
    title: str = about("The name of the HTTP status.", "Unprocessable Entity")
    status: int = about("The HTTP status.", 422)
    detail: str = about("The cause, in a sentence.", "The snapshot has 1 fault.")
    errors: list[Fault] = about(f"The faults that were found, up to {MAX_FAULTS} of them.", [])


class InputError(ValueError):
    """The input cannot be solved as it is.

    `status` is 400 if it cannot be parsed, 413 if it is too large, and 422 if its content is wrong.
    """

    def __init__(self, status: int, detail: str, faults: Sequence[Fault] = ()) -> None:
        self.status = status
        self.detail = detail
        self.faults = list(faults[:MAX_FAULTS]) or [Fault(message=detail)]
        super().__init__(status, detail, self.faults)

    @classmethod
    def listing(cls, subject: str, faults: Sequence[Fault]) -> "InputError":
        """Return a 422 error that lists the faults of `subject`, such as "The snapshot"."""
        count = "1 fault" if len(faults) == 1 else f"{len(faults)} faults"
        capped = f"; the first {MAX_FAULTS} are listed" if len(faults) > MAX_FAULTS else ""
        return cls(422, f"{subject} has {count}{capped}.", faults)

    def __str__(self) -> str:
        lines = [self.detail]
        for fault in self.faults:
            if fault.message != self.detail:
                lines.append(f"  {place_of(fault) or 'input'}: {fault.message}")
        return "\n".join(lines)

    def problem(self) -> dict[str, Any]:
        return ProblemDetails(
            type="about:blank",
            title=HTTPStatus(self.status).phrase,
            status=self.status,
            detail=self.detail,
            errors=self.faults,
        ).model_dump()
