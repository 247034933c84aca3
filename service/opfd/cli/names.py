"""Shows the names that a file gives its elements beside their ids."""

from collections.abc import Mapping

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
    "violations": None,
}


def with_names(result: Result, names: Mapping[str, Mapping[str, str]]) -> Result:
    """Return a copy of the result for printing, in which each id is followed by its name."""
    named = {}
    for field, table in _TABLES.items() if names else ():
        if rows := getattr(result, field):
            named[field] = [
                row.model_copy(update={"id": f"{row.id} ({name})"})
                if (name := names.get(table or row.table, {}).get(row.id))
                else row
                for row in rows
            ]
    return result.model_copy(update=named)
