"""Exports a result's `schedule` and `periods` as flat tables, in which each row says when its period starts."""

from collections.abc import Iterator, Mapping
from typing import Any

from opfd.api.exports import as_csv
from opfd.schemas.result import Period
from opfd.schemas.times import time_after

_WHEN = ("period", "start", "start_s", "duration_s")
_POWERS = ("p_kw", "q_kvar", "curtailed_kw")
# These fields of a period come after all other columns, so that a program which counts columns keeps working. Their
# cells are empty for a result that an earlier release has stored.
_LAST = ("unserved_kw",)

Row = dict[str, Any]


def schedule_csv(document: Mapping[str, Any], table: str, in_every_row: tuple[str, ...] = ()) -> bytes:
    """Return the table `schedule` or `periods` as CSV.

    `document` must have `timestamp`, `periods` and the table itself. Its fields that `in_every_row` names are repeated
    in every row, except that in `periods` a period's own field of the same name takes precedence.
    """
    common = {name: document[name] for name in in_every_row}
    periods = [common | one | {"start": _start(document["timestamp"], one)} for one in document["periods"]]
    if table == "periods":
        first = [name for name in dict.fromkeys((*_WHEN, *Period.model_fields, *common)) if name not in _LAST]
        return as_csv((dict.fromkeys(_LAST) | period for period in periods), (*first, *_LAST))
    devices = document["schedule"]
    has_envelopes = any(device.get("export_kw") for device in devices)
    series = (*_POWERS, "export_kw", "import_kw") if has_envelopes else (*_POWERS, "energy_kwh")
    whens = [{name: period[name] for name in _WHEN} | common for period in periods]
    of_some = [name for name in ("controllable", "step") if any(name in device for device in devices)]
    return as_csv(_by_device_and_period(devices, whens, (*series, "step")), ("id", *_WHEN, *series, *common, *of_some))


def _start(timestamp: str | None, period: Row) -> str | None:
    start = time_after(timestamp, period["start_s"])
    return start.isoformat().replace("+00:00", "Z") if start else None


def _by_device_and_period(devices: list[Row], whens: list[Row], series: tuple[str, ...]) -> Iterator[Row]:
    for device in devices:
        columns = [device.get(name) or [None] * len(whens) for name in series]
        own = {"id": device["id"], "controllable": device.get("controllable", True)}
        for when, *values in zip(whens, *columns, strict=True):
            yield {**own, **when, **dict(zip(series, values, strict=True))}
