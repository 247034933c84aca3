"""Shows the names that a file gives its elements beside their ids."""

from collections.abc import Mapping
from typing import Any

from opfd.schemas.result import Result

# The result's lists that are printed, with the table of their elements. None means that each row names its own.
_TABLES = {
    "setpoints": "devices",
    "envelopes": "devices",
    "site_envelopes": "sites",
    "lines": "lines",
    "transformers": "transformers",
    "taps": "transformers",
    "shunts": "shunts",
    "switching": None,
    "binding": None,
    "curtailment": None,
    "violations": None,
}


def with_names(result: Result, names: Mapping[str, Mapping[str, str]]) -> Result:
    """Return a copy of the result for printing, in which each id is followed by its name."""

    def named(row: Any, table: str | None) -> Any:
        name = names.get(table or row.table, {}).get(row.id)
        changes = {"id": f"{row.id} ({name})"} if name else {}
        return row.model_copy(update=changes | ({"cause": named(row.cause, None)} if hasattr(row, "cause") else {}))

    shown = {field: getattr(result, field) for field in _TABLES if names and getattr(result, field)}
    return result.model_copy(
        update={field: [named(row, _TABLES[field]) for row in rows] for field, rows in shown.items()}
    )
