"""Formats a result with a horizon as text: when each period starts, and the totals over all periods."""

from collections.abc import Iterator, Sequence

from opfd.schemas.result import DeviceSchedule, Period, Result, SiteSchedule
from opfd.schemas.times import time_after

_HOUR_S = 3600
_DAY_S = 86_400


def start_of(result: Result, number: int) -> str:
    """Format a period's start as a time in the timestamp's time zone, or as an offset if there is no timestamp."""
    periods = result.periods or []
    start_s, in_seconds = periods[number].start_s, periods[-1].duration_s % 60 != 0
    if time := time_after(result.timestamp, start_s):
        return time.strftime("%d %b " * (periods[-1].start_s >= _DAY_S) + "%H:%M" + ":%S" * in_seconds)
    minutes, seconds = divmod(round(start_s), 60)
    return f"+{minutes // 60}:{minutes % 60:02}" + f":{seconds:02}" * in_seconds


def day_totals(result: Result) -> Iterator[str]:
    """Yield the summary lines for the whole horizon."""
    periods, devices = result.periods or [], result.schedule or []
    hours = [one.duration_s / _HOUR_S for one in periods]
    lead = f"Over {len(periods):,} period{'s' * (len(periods) > 1)} and {sum(hours):.4g} h"
    if result.envelopes is not None:
        who, rows = ("sites", result.site_schedule) if result.site_schedule else ("devices", devices)
        exported, imported = (_range_of_totals(rows, way) for way in ("export_kw", "import_kw"))
        yield f"{lead}, the {who} together may export {exported} and import {imported}."
    else:
        available = sum(one.available_kw * h for one, h in zip(periods, hours, strict=True))
        delivered = sum(one.delivered_kw * h for one, h in zip(periods, hours, strict=True))
        yield f"{lead}, generation delivers {delivered:z,.1f} of the {available:z,.1f} kWh available."
        yield from _stores(devices, hours)
    yield from _grid(periods, "Voltages" if result.envelopes is None else "With all at their export limit, voltages")


def _range_of_totals(rows: Sequence[DeviceSchedule | SiteSchedule], way: str) -> str:
    """Format the lowest and highest total of some envelopes over the periods, in one direction."""
    totals = [sum(kw) for kw in zip(*(getattr(one, way) for one in rows), strict=True)] or [0]
    return " to ".join(dict.fromkeys(f"{kw:z,.1f}" for kw in (min(totals), max(totals)))) + " kW"


def _stores(devices: list[DeviceSchedule], hours: list[float]) -> Iterator[str]:
    """Yield a line on the energy that the storage devices charge and discharge, if there are any."""
    if ends := [one.energy_kwh[-1] for one in devices if one.energy_kwh]:
        flows = [kw * h for one in devices if one.energy_kwh for kw, h in zip(one.p_kw, hours, strict=True)]
        taken, given = -sum(min(kwh, 0) for kwh in flows), sum(max(kwh, 0) for kwh in flows)
        yield f"Batteries charge {taken:z,.1f} kWh, discharge {given:z,.1f} kWh and end with {sum(ends):z,.1f} kWh."


def _grid(periods: list[Period], lead: str) -> Iterator[str]:
    """Yield a line with the range of voltages and the highest loading over all periods."""
    voltages = [vm for one in periods for vm in (one.vm_min_pu, one.vm_max_pu) if vm is not None]
    loadings = [one.loading_percent for one in periods if one.loading_percent is not None]
    if voltages:
        loading = f", and the highest loading is {max(loadings):,.1f}%" if loadings else ""
        yield f"{lead} are {min(voltages):.3f} to {max(voltages):.3f} pu{loading}."
