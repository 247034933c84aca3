"""The curves and output steps of a snapshot's devices: their checks and their model."""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from opfd.formats.snapshot.columns import Devices, Rule, Settings
from opfd.formats.text.faults import Faults, Path
from opfd.grid.injections import GENERATING
from opfd.grid.inverters import Behaviour, Points
from opfd.grid.standard_curves import STANDARD_CURVES
from opfd.wording import quoted

CURVES = ("volt_var", "watt_var", "volt_watt")
MOST_VOLTAGE_PU = 2.0

_FIELDS = (*CURVES, "p_steps")
_ROUNDING = 1e-9  # of the rating
_PLAIN = Behaviour()
_P_FIELDS = ("p_min_kw", "p_max_kw", "s_max_kva", "in_service")


class _SettingError(Exception):
    """An input error in one device's settings."""

    def __init__(self, message: str, *path: str | int) -> None:
        super().__init__(message)
        self.path: Path = path  # inside the device


def read_settings(table: Devices, faults: Faults) -> Settings | None:
    """Return the devices' curves and steps, or None if none has any. Those with an error are reported and left out."""
    if table.extras.keys().isdisjoint(_FIELDS):
        return None
    settings = Settings({}, np.full(len(table), np.nan), np.full(len(table), np.nan))
    read, shared = cache(_read), dict[Behaviour, Behaviour]()
    for row, given in enumerate(zip(*map(table.values, _FIELDS), strict=True)):
        values = [
            read(field, _hashable(value)) if value is not None else ()
            for field, value in zip(_FIELDS, given, strict=True)
        ]
        errors = [value for value in values if isinstance(value, _SettingError)]
        if values[0] and values[1]:
            errors.append(_SettingError("volt_var and watt_var both set Q. Give one of the two.", "watt_var"))
        for error in errors:
            faults.add((table.name, row, *error.path), table.ids.names[row] or None, str(error))
        if any(values) and not errors:
            volt_var, watt_var, volt_watt, p_steps = values
            own = Behaviour(volt_var, watt_var, volt_watt, p_steps=p_steps)
            settings.behaviours[row] = shared.setdefault(own, own)
            if own.volt_watt:
                settings.least_cap[row] = min(y for _, y in own.volt_watt)
            if own.p_steps:
                settings.top_step[row] = own.p_steps[-1]
    return settings


def _hashable(value: Any) -> Any:
    if isinstance(value, str):
        return value
    return tuple(map(tuple, value)) if isinstance(value[0], list) else tuple(value)


def _read(field: str, value: Any) -> Any:
    """Return the field of a `Behaviour` that a posted value stands for, or else its error."""
    try:
        if field == "p_steps":
            return _steps(value)
        return _named(field, value) if isinstance(value, str) else _points(field, value)
    except _SettingError as error:
        return error


def _named(field: str, name: str) -> Points:
    known = STANDARD_CURVES[field]
    if points := known.get(name.strip().lower()):
        return points
    raise _SettingError(
        f"{field} is {quoted(name)}. Give a list of [x, y] points, or one of: {', '.join(known)}.", field
    )


def _points(field: str, points: Points) -> Points:
    least = 0 if field == "volt_watt" else -1
    for at, (x, y) in enumerate(points):
        if field == "watt_var" and abs(x) > 1:
            raise _SettingError(f"A point of {field} has a P of {x:g}. {_share_advice(x, -1)}", field, at, 0)
        if field != "watt_var" and not 0 <= x <= MOST_VOLTAGE_PU:
            advice = f"Give it in pu, from 0 to {MOST_VOLTAGE_PU:g}, and not in volts or percent."
            raise _SettingError(f"A point of {field} has a voltage of {x:g}. {advice}", field, at, 0)
        if not least <= y <= 1:
            power = "P" if field == "volt_watt" else "Q"
            raise _SettingError(f"A point of {field} has a {power} of {y:g}. {_share_advice(y, least)}", field, at, 1)
    for at, ((before, _), (x, _)) in enumerate(pairwise(points), 1):
        if x <= before:
            message = (
                f"The x of {field} goes from {before:.12g} to {x:.12g}. Give each point a greater x than the last."
            )
            raise _SettingError(message, field, at, 0)
    return points


def _steps(steps: tuple[float, ...]) -> tuple[float, ...]:
    for at, step in enumerate(steps):
        if not 0 <= step <= 1:
            raise _SettingError(f"An entry of p_steps is {step:g}. {_share_advice(step, 0)}", "p_steps", at)
        if step in steps[:at]:
            raise _SettingError(f"p_steps has {step:g} more than once. Keep one.", "p_steps", at)
    return tuple(sorted(steps))


def _share_advice(value: float, least: int) -> str:
    hint = f" If that is a percentage, give {value / 100:g}." if abs(value) > 2 and least <= value / 100 <= 1 else ""
    return f"Give a share of s_max_kva, from {least} to 1.{hint}"


def rules_of_inverters(table: Devices) -> Iterator[Rule]:
    """Yield the rules that each device's curves, steps and `controllable` suit its kind and its range of P."""
    if table.has_energy:
        yield Rule(
            table,
            ~table.flag("controllable") & np.isfinite(table["capacity_kwh"]),
            ("controllable", "capacity_kwh"),
            lambda _: (
                "controllable is false, but opfd cannot tell what a storage device does by itself. Fix its power with "
                "p_min_kw and p_max_kw instead."
            ),
        )
    if not table.settings:
        return
    _, least_cap, top_step = table.settings
    is_stepped, live = np.isfinite(top_step), table.flag("in_service")
    s_max, (p_min, p_max) = table.capability.s_max, table.capability.p_range.T
    yield Rule(
        table,
        is_stepped & ~np.any([table.has("kind", kind) for kind in GENERATING], axis=0),
        ("p_steps", "kind"),
        lambda _: f"p_steps is for a device of one of these kinds: {', '.join(GENERATING)}. Leave it out.",
    )
    yield Rule(
        table,
        live & (p_min > (top_step + _ROUNDING) * s_max),
        ("p_steps", *_P_FIELDS),
        lambda i: (
            f"The highest of p_steps is {top_step[i] * s_max[i]:g} kW, below p_min_kw of {p_min[i]:g}. Add a higher "
            "step, or lower p_min_kw."
        ),
    )
    yield Rule(
        table,
        live & (p_min > (least_cap + _ROUNDING) * s_max) & (p_min < p_max),
        ("volt_watt", *_P_FIELDS),
        lambda i: (
            f"volt_watt goes down to {least_cap[i] * s_max[i]:g} kW, below p_min_kw of {p_min[i]:g}, so the device "
            "could not keep both. Lower p_min_kw, or raise the curve."
        ),
    )


def behaviours_of(table: Devices) -> dict[int, Behaviour]:
    """Return the behaviour of each device that has any, by row."""
    behaviours = dict(table.settings.behaviours) if table.settings else {}
    if np.count_nonzero(table["controllable"]) < len(table):
        uncontrolled = cache(lambda own: own._replace(controllable=False))
        for row in np.flatnonzero(~table.flag("controllable")).tolist():
            behaviours[row] = uncontrolled(behaviours.get(row, _PLAIN))
        return dict(sorted(behaviours.items()))
    return behaviours
