"""Exports a result's `schedule` and `periods` as flat tables, in which each row says when its period starts."""

from collections.abc import Iterator, Mapping
from typing import Any

from opfd.api.exports import as_csv
from opfd.schemas.result import Period
from opfd.schemas.times import time_after

_WHEN = ("period", "start", "start_s", "duration_s")
_POWERS = ("p_kw", "q_kvar", "curtailed_kw")
# These fields of a period come after all other columns, so that a program which counts columns keeps working. Their
# cells are empty for a result that an earlier release has stored. Only envelopes have the last one.
_LAST = ("unserved_kw", "solved")

Row = dict[str, Any]


def schedule_csv(document: Mapping[str, Any], table: str, in_every_row: tuple[str, ...] = ()) -> bytes:
    """Return the table `schedule` or `periods` as CSV.

    `document` must have `timestamp`, `periods` and the table itself. Its fields that `in_every_row` names are repeated
    in every row, except that in `periods` a period's own field of the same name takes precedence.
    """
    common = {name: document[name] for name in in_every_row}
    if table == "periods":
        periods = [dict.fromkeys(_LAST) | common | one for one in _with_starts(document)]
        first = [name for name in dict.fromkeys((*_WHEN, *Period.model_fields, *common)) if name not in _LAST]
        return as_csv(periods, (*first, *(_LAST if "solved" in document["periods"][0] else _LAST[:-1])))
    devices = document["schedule"]
    has_envelopes = any(device.get("export_kw") for device in devices)
    series = (*_POWERS, "export_kw", "import_kw") if has_envelopes else (*_POWERS, "energy_kwh")
    return by_element_and_period(document, devices, series, common)


def by_element_and_period(
    document: Mapping[str, Any],
    elements: list[Row],
    series: tuple[str, ...],
    common: Row,
    of_period: tuple[str, ...] = (),
) -> bytes:
    """Return CSV with a row for each element and period.

    Each row has the element's `series`, the `common` fields, and the fields of its period that `of_period` names.
    """
    whens = [common | {name: period[name] for name in (*_WHEN, *of_period)} for period in _with_starts(document)]
    of_some = [name for name in ("controllable", "step") if any(name in element for element in elements)]
    columns = dict.fromkeys(("id", *_WHEN, *series, *common, *of_period, *of_some))
    return as_csv(_rows(elements, whens, (*series, "step")), columns)


def _with_starts(document: Mapping[str, Any]) -> list[Row]:
    starts = (time_after(document["timestamp"], period["start_s"]) for period in document["periods"])
    written = (start and start.isoformat().replace("+00:00", "Z") for start in starts)
    return [period | {"start": start} for period, start in zip(document["periods"], written, strict=True)]


def _rows(elements: list[Row], whens: list[Row], series: tuple[str, ...]) -> Iterator[Row]:
    for element in elements:
        columns = [element.get(name) or [None] * len(whens) for name in series]
        own = {"id": element["id"], "controllable": element.get("controllable", True)}
        for when, *values in zip(whens, *columns, strict=True):
            yield {**own, **when, **dict(zip(series, values, strict=True))}
