"""Builds and checks the tables of each remaining period of a horizon."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from opfd.arrays import Flags
from opfd.formats.snapshot.checks import NO_SOURCE, rules_of_state
from opfd.formats.snapshot.columns import Rule, SnapshotTables
from opfd.formats.snapshot.horizon.forecast import Forecast
from opfd.formats.snapshot.plausibility import without_power_noise
from opfd.formats.text.faults import Faults, Path
from opfd.schemas.result import Notice
from opfd.wording import quoted, written

Blame = Callable[[Rule, int], Path]
"""Returns the path in the input of the value that made a row break a rule."""


def in_period(tables: SnapshotTables, forecast: Forecast, period: int) -> tuple[SnapshotTables, list[Notice]]:
    """Return the tables with the values of one period, and the warnings about noise in those values."""
    changed: dict[str, Any] = {}
    for (name, field), series in forecast.series.items():
        if name not in changed:
            changed[name] = replace(tables[name], cells=tables[name].cells.copy())
        column, values = changed[name][field], series.values[period]
        column[series.rows] = np.where(np.isnan(values), column[series.rows], values)
    return without_power_noise(replace(tables, forecast=None, warnings=(), readings=None, **changed))


def current(tables: SnapshotTables) -> SnapshotTables:
    """Return the tables with the values of the current period."""
    forecast = tables.forecast
    return in_period(tables, forecast, forecast.left.start)[0] if forecast and forecast.left else tables


def check_periods(tables: SnapshotTables, faults: Faults, blame: Blame | None = None) -> list[Notice]:
    """Check each remaining period, and return the warnings. `tables` themselves must already be valid.

    Each error and warning is reported only for the first period that has it. `blame` locates the errors when the
    horizon is a stored one, and so is not part of the input.
    """
    forecast, named, warnings = tables.forecast, set[Any](), dict[str, Notice]()
    assert forecast
    for period in forecast.unspent:
        own, noise = in_period(tables, forecast, period)
        when = f"In period {period - forecast.unspent.start} of the stored horizon" if blame else f"In period {period}"
        for notice in noise:
            warnings.setdefault(notice.code, Notice(code=notice.code, message=f"{when}: {notice.message}"))
        if not np.count_nonzero(own.sources["in_service"]) and NO_SOURCE not in named:
            named.add(NO_SOURCE)
            faults.add(("sources",) if blame else ("horizon", "sources"), None, f"{when}: {NO_SOURCE}")
        for rule, row in _broken(own):
            if (key := (rule.table.name, row, rule.fields)) not in named:
                named.add(key)
                path = blame(rule, row) if blame else _path(forecast, rule, row, period)
                faults.add(path, rule.table.ids.names[row], f"{when}: {rule.message(row)}")
    return list(warnings.values())


def _broken(tables: SnapshotTables) -> Iterator[tuple[Rule, int]]:
    for rule in rules_of_state(tables):
        if np.count_nonzero(rule.broken):
            yield from ((rule, row) for row in np.flatnonzero(rule.broken).tolist())


def _path(forecast: Forecast, rule: Rule, row: int, period: int) -> Path:
    """Return the path of the series value that made a row break a rule in this period."""
    for field in rule.fields:
        if series := forecast.series.get((rule.table.name, field)):
            for at in series.posted_at[(series.rows == row) & ~np.isnan(series.values[period])].tolist():
                return "horizon", rule.table.name, at, field, period
    return ("horizon",)


def refuse_tap_series(tables: SnapshotTables, set_by_solve: Flags) -> None:
    """Raise InputError if a tap that the solver optimises also has a series of tap_pos."""
    faults = Faults("The horizon")
    if tables.forecast and (series := tables.forecast.series.get(("transformers", "tap_pos"))):
        both = set_by_solve[series.rows]
        for row, at in zip(series.rows[both].tolist(), series.posted_at[both].tolist(), strict=True):
            name = tables.transformers.ids.names[row]
            message = f"The solve sets the tap of {quoted(name)}. Remove its tap_pos series, or use taps=held."
            faults.add(("horizon", "transformers", at, "tap_pos"), name, message)
    faults.raise_any()


def out_of_time(forecast: Forecast) -> Notice:
    """Return the warning for a forecast that has not begun yet, or has ended."""
    alone = "so this instant is solved alone, with each element's own values"
    if forecast.is_ahead:
        message = f"The horizon does not begin until {written(forecast.start)}, {alone}. Check the clock and its zone."
        return Notice(code="horizon_not_begun", message=message)
    end = written(forecast.start + forecast.length * forecast.step_s)
    return Notice(code="horizon_used_up", message=f"The horizon ended at {end}, {alone}. Give a new one.")
