"""Reads a case file into its tables, in the file's own units."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from opfd.arrays import Floats
from opfd.formats.matpower import columns
from opfd.formats.matpower.mat_file import read_variables
from opfd.formats.matpower.matlab.evaluator import Struct, Variable, evaluate
from opfd.formats.matpower.matlab.syntax import parse
from opfd.formats.text.findings import LARGEST, Findings, check_counts
from opfd.schemas.problem import Fault, InputError
from opfd.wording import clipped, name_some

MAX_ROWS = 1_000_000

_READ = ("version", "basemva", "bus", "gen", "branch", "gencost")
_VERSION_1 = ("basemva", "bus", "gen", "branch", "areas", "gencost")
_DESCRIPTIVE = ("areas", "bus_name", "gentype", "genfuel", "f", "et", "success", "iterations")
_EXTENSIONS = ("dcline", "dclinecost", "reserves", "if", "softlims")
_CHANGE_THE_PROBLEM = {
    **dict.fromkeys(("a", "l", "u", "user_constraints"), "constraints"),
    **dict.fromkeys(("n", "cw", "h", "fparm"), "costs"),
    **dict.fromkeys(("z0", "zl", "zu"), "variables"),
    "userfcn": "callbacks",
}


@dataclass
class CaseTable:
    """One table of a case. `table["PD"]` is a column, and the columns that the file omits at the right are zero."""

    name: str
    names: Sequence[str]
    values: Floats
    origin: Variable
    findings: Findings

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, column: str) -> Floats:
        at = self.names.index(column)
        return self.values[:, at] if at < self.values.shape[1] else np.zeros(len(self))

    def finite(self, column: str) -> Floats:
        """Return a column with 0 in place of NaN and huge values, which only refused or out-of-service rows hold."""
        return np.where(np.abs(self[column]) < LARGEST, self[column], 0.0)

    @cached_property
    def ids(self) -> list[str]:
        """The id of each row: a bus's number, and otherwise the row number counted from 1."""
        if self.name == "bus":
            return [f"{number:.16g}" for number in self["BUS_I"].tolist()]
        return [str(row) for row in range(1, len(self) + 1)]

    def fault(self, row: int, column: str, message: str) -> Fault:
        lines = self.origin.row_lines
        line = lines[row] if row < len(lines) else self.origin.line
        return Fault(pointer=f"/{self.name}/{row}/{column}", id=self.ids[row], line=line, message=message)

    def refuse(self, wrong: NDArray[np.bool_], column: str, complaint: str) -> None:
        """Add an error for each row that is `wrong`, with the column's value followed by `complaint`."""

        def describe(row: int) -> Fault:
            return self.fault(
                row, column, f"{column} of {self.name} {self.ids[row]} is {self[column][row]:g}: {complaint}"
            )

        self.findings.refuse_rows(wrong, describe)

    def require_numbers(self, rows: NDArray[np.bool_], finite: str, limits: str = "") -> None:
        """Refuse `rows` that lack a number in the listed columns. Those in `limits` may be infinite."""
        for column in finite.split():
            self.refuse(rows & ~(np.abs(self[column]) < LARGEST), column, f"it must be a number below {LARGEST:g}.")
        for column in limits.split():
            self.refuse(rows & np.isnan(self[column]), column, "it must be a number, or Inf for no limit.")


@dataclass(frozen=True, slots=True)
class Case:
    name: str | None
    base_mva: float
    bus: CaseTable
    gen: CaseTable
    branch: CaseTable
    gencost: CaseTable  # without rows where the case has no costs
    findings: Findings


def case_from_text(text: str) -> Case:
    script = parse(text)
    return _case(script.name and script.name[:128], evaluate(script.statements), script.outputs)


def case_from_mat_file(data: bytes) -> Case:
    """Read the case in a .mat file. `savecase` names the struct `mpc`, but any other name is accepted too."""
    variables = read_variables(data)
    cases = [
        name for name, found in variables.items() if isinstance(found.value, Struct) and "bus" in found.value.fields
    ]
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(422, f"The .mat file holds several cases: {name_some(cases)}. Save one, or call it `mpc`.")
    return _case(None, variables, cases if len(cases) == 1 else [])


def _case(name: str | None, variables: dict[str, Variable], outputs: list[str]) -> Case:
    """Build the case from a file's variables. `outputs` names those that it returns. Raises InputError."""
    findings = Findings("The MATPOWER case")
    fields = _fields(variables, outputs, findings)
    _judge_other_fields(fields, findings)
    base_mva = _base_mva(fields, findings)
    bus = _table(fields, "bus", columns.BUS, 13, findings)
    gen = _table(fields, "gen", columns.GEN, 10, findings)
    branch = _table(fields, "branch", columns.BRANCH, 11, findings)
    gencost = _table(fields, "gencost", columns.GENCOST, 4, findings)
    check_counts(buses=len(bus), devices=len(gen))
    # Version 1 has results where version 2 has capability curves and angle limits.
    if _is_version_1(fields, gen, branch, findings):
        gen.values, branch.values = gen.values[:, :10], branch.values[:, :11]
    findings.raise_faults()
    return Case(name, base_mva, bus, gen, branch, gencost, findings)


def _fields(variables: dict[str, Variable], outputs: list[str], findings: Findings) -> dict[str, Variable]:
    """Return the case's fields: those of the struct that the file returns, or the separate variables of version 1."""
    named = {name.lower(): variable for name, variable in variables.items()}
    if len(outputs) >= 4 and outputs[1].lower() in named:
        return _separate_outputs(named, [name.lower() for name in outputs], findings)
    for output in (*outputs[:1], "mpc"):
        returned = variables.get(output) or named.get(output.lower())
        if returned and isinstance(returned.value, Struct):
            return returned.value.fields
    if "bus" not in named:
        output = outputs[0] if len(outputs) == 1 else "mpc"
        raise InputError(422, f"The file never sets `{clipped(output)}.bus`, so it is not a MATPOWER case.")
    return {name: named[name] for name in _READ if name in named}


def _separate_outputs(named: dict[str, Variable], outputs: list[str], findings: Findings) -> dict[str, Variable]:
    """Return the fields of a version 1 case, which has one output for each.

    As in `loadcase`, the outputs are identified by position, and a variable that is not an output is ignored.
    """
    meant = dict(zip(_VERSION_1, outputs, strict=False)) | {name: name for name in _READ if name in outputs}
    meant["version"] = "version"
    lost = [name for name in _READ if name in named and name not in meant]
    for name, variable in named.items():
        if isinstance(variable.value, Struct):
            lost += [f"{name}.{field}" for field in variable.value.fields if field in _READ]
    if lost:
        message = "The function does not return these, so neither MATPOWER nor opfd reads them"
        findings.warn("ignored_field", f"{message}: {name_some(lost, bare=True)}.")
    return {field: named[name] for field, name in meant.items() if name in named}


def _judge_other_fields(fields: dict[str, Variable], findings: Findings) -> None:
    """Refuse the fields that would change the problem, and warn of the other fields that are not read."""
    unknown = []
    for name, variable in fields.items():
        if (
            name in _READ
            or name in _DESCRIPTIVE
            or (isinstance(variable.value, np.ndarray) and not variable.value.size)
        ):
            continue
        if name in _CHANGE_THE_PROBLEM:
            message = f"The field `{name}` adds user-defined {_CHANGE_THE_PROBLEM[name]}, which opfd cannot honour."
            findings.add(Fault(pointer=f"/{name}", line=variable.line, message=message))
        elif name in _EXTENSIONS:
            place = f" (line {variable.line})" if variable.line else ""
            message = f"`{name}`{place} is left out, as in MATPOWER unless that extension is turned on."
            findings.warn("ignored_field", message)
        else:
            unknown.append(name)
    if unknown:
        nearest = difflib.get_close_matches(unknown[0][:40], _READ, 1)
        hint = f" Did you mean `{nearest[0]}`?" if nearest else ""
        findings.warn(
            "ignored_field",
            f"MATPOWER's OPF does not read these, nor does opfd: {name_some(unknown, bare=True)}.{hint}",
        )


def _base_mva(fields: dict[str, Variable], findings: Findings) -> float:
    given = fields.get("basemva")
    if given and isinstance(given.value, np.ndarray) and given.value.size == 1 and 1e-9 <= given.value.item() <= 1e9:
        return float(given.value.item())
    message = "The case must set `baseMVA` to one positive number, from 1e-9 to 1e9."
    findings.add(Fault(pointer="/baseMVA", line=given.line if given else None, message=message))
    return 1.0


def _table(fields: dict[str, Variable], name: str, names: list[str], width: int, findings: Findings) -> CaseTable:
    """Return one table of the case. It is reported if it is missing or has fewer than `width` columns."""
    origin = fields.get(name)
    values, complaint = np.zeros((0, width)), ""
    if origin is None:
        complaint = "" if name == "gencost" else "is missing. Is the file cut short?"
    elif not isinstance(origin.value, np.ndarray):
        complaint = f"must be a table of numbers{' in square brackets' if origin.line else ', real and not sparse'}."
    elif origin.value.size == 0:
        complaint = "has no rows." if name in ("bus", "gen") else ""
    elif origin.value.shape[1] < width:
        complaint = f"has {origin.value.shape[1]} columns. It needs {width}: {' '.join(names[:width])}."
    elif len(origin.value) > MAX_ROWS:
        raise InputError(413, f"The table `{name}` has more than {MAX_ROWS:,} rows.")
    else:
        values = origin.value.astype(float, order="C")
    if complaint:
        line = origin.line if origin else None
        findings.add(Fault(pointer=f"/{name}", line=line, message=f"The table `{name}` {complaint}"))
    return CaseTable(name, names, values, origin or Variable(None, None), findings)


def _is_version_1(fields: dict[str, Variable], gen: CaseTable, branch: CaseTable, findings: Findings) -> bool:
    """Tell whether the case is in version 1 of the format, from `version` or else from the tables' widths."""
    if "version" not in fields:
        return bool(gen.values.shape[1] < 21 and branch.values.shape[1] != 13)
    value = fields["version"].value
    version = f"{float(value.item()):g}" if isinstance(value, np.ndarray) and value.size == 1 else value
    if not isinstance(version, str) or version not in ("1", "2"):
        message = "`version` must be '2' or '1', the two versions of the case format."
        findings.add(Fault(pointer="/version", line=fields["version"].line, message=message))
        return False
    return version == "1"
