"""Writes a feeder with several periods: the tables of its first period, and the series of the values that change."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from opfd.formats.snapshot.writer.draft import Element, element
from opfd.formats.snapshot.writer.feeder import device_fields, feeder_tables, load_fields, parts_by_id, write_sources
from opfd.formats.snapshot.writer.feeder_branches import write_lines, write_transformers
from opfd.formats.text.findings import Findings
from opfd.grid.model import Change
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.problem import Fault
from opfd.wording import name_some

Tables = dict[str, list[Element]]

_SERIES = {  # the fields that can differ between a feeder's periods, and can have a series
    "sources": {"vm_pu"},
    "lines": {"in_service"},
    "transformers": {"tap_pos"},
    "shunts": {"in_service", "p_kw", "q_kvar"},
    "loads": {"p_kw", "q_kvar"},
    "devices": {"s_max_kva", "p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar", "pf_min"},
}
_CURVES = {"volt_var", "volt_watt", "watt_var"}
_ROUNDED = {"eta", "utility", "va_deg", "angles_deg"}  # These can differ only by rounding errors.


def tables_with_horizon(feeder: Feeder, findings: Findings) -> tuple[Tables, dict[str, Any]]:
    """Return the snapshot's tables and its horizon."""
    assert feeder.horizon
    periods = _without_switched_steps([one for one in feeder.periods if isinstance(one, Feeder)])
    tables, by_period = feeder_tables(periods[0], findings), list(_changing_tables(periods))
    for load, terms in zip(tables["loads"], _voltage_terms(periods), strict=True):
        load.pop("voltage_terms", None)
        load.update(terms)
    horizon = element(step_s=feeder.horizon.step_s, start=feeder.timestamp)
    for name in _SERIES:
        elements = zip(*(own[name] for own in by_period), strict=True)
        if series := [found for states in elements if len(found := _series(name, states, findings)) > 1]:
            horizon[name] = series
    if horizon.keys().isdisjoint(_SERIES):  # A horizon has its length from its series, so it needs one.
        horizon["sources"] = [{"id": tables["sources"][0]["id"], "vm_pu": [None] * len(periods)}]
    _warn_of_curves(periods, findings)
    later = {notice.message: notice for one in periods[1:] for notice in one.warnings}
    findings.warnings += [
        one.model_copy(update={"message": f"In a later period: {text}"}) for text, one in later.items()
    ]
    return tables, horizon


def _without_switched_steps(periods: list[Feeder]) -> list[Feeder]:
    """Return the periods without the steps of the banks that switch. A step cannot have a series, but a power can."""
    steps = zip(*(one.held_banks for one in periods), strict=True)
    held = [states[0] for states in steps if len({bank.posted for bank in states}) == 1]
    return [replace(one, held_banks=held) for one in periods]


def _changing_tables(periods: list[Feeder]) -> Iterator[Tables]:
    """Yield the elements of each period, with at least the fields that can change."""
    before, tables = None, Tables()
    for one in periods:
        if before is None or one.lines is not before.lines:
            tables["lines"], tables["shunts"] = write_lines(one)
        if before is None or one.transformers != before.transformers:
            tables["transformers"] = write_transformers(one, Findings(""))
        tables["sources"] = list(write_sources(one))
        tables["loads"] = [{"id": name} | load_fields(parts) for name, parts in parts_by_id(one).items()]
        tables["devices"] = [{"id": name} | device_fields(one.devices, row) for row, name in enumerate(one.devices.ids)]
        before = one
        yield tables.copy()


def _voltage_terms(periods: list[Feeder]) -> Iterator[Element]:
    """Yield the voltage terms of each load. They are taken at its greatest power, because no power has no shares."""
    kva = np.array([[load.kva for load in one.loads] for one in periods], np.complex128)
    p, q = (np.take_along_axis(part, abs(part).argmax(axis=0)[None], axis=0)[0] for part in (kva.real, kva.imag))
    for parts in parts_by_id(periods[0].changed(Change(load_kva=p + 1j * q))).values():
        yield element(voltage_terms=load_fields(parts).get("voltage_terms"))


def _series(table: str, states: tuple[Element, ...], findings: Findings) -> Element:
    """Return an element's id and its series. A change that no series can express is reported."""
    first = states[0]
    changing = {field for one in states if one != first for field in first | one if one.get(field) != first.get(field)}
    if lost := changing - _SERIES[table] - _CURVES - _ROUNDED - {"voltage_terms"}:
        message = f"A snapshot cannot express that {name_some(sorted(lost), bare=True)} changes during the horizon."
        findings.add(Fault(id=first["id"], message=message))
    fields = sorted(changing & _SERIES[table])
    return {"id": first["id"]} | {field: [_value(one, field) for one in states] for field in fields}


def _value(state: Element, field: str) -> Any:
    """Return the value of a field, also where the writer has left it out. In a series, null means the first value."""
    rating = state.get("s_max_kva", math.nan)
    return state.get(field, {"in_service": True, "q_min_kvar": -rating, "q_max_kvar": rating, "pf_min": 0}.get(field))


def _warn_of_curves(periods: list[Feeder], findings: Findings) -> None:
    devices = periods[0].devices
    resized = [
        devices.ids[row]
        for row, curves in devices.behaviours.items()
        if any(one.devices.behaviours.get(row) != curves for one in periods)
    ]
    if resized:
        message = "A snapshot's curves are the same in every period, so these keep the size that they have in the first"
        findings.warn("control_approximated", f"{message}: {name_some(resized)}.")
