"""Follows a circuit's shapes through time, and returns a feeder with a horizon."""

import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from opfd.formats.opendss.circuit import Circuit
from opfd.formats.opendss.draft import Draft, Moment, Retune
from opfd.formats.opendss.to_feeder import devices_of, draft_at
from opfd.grid.model import Change, Horizon
from opfd.grid.unbalanced.feeder import Feeder, Load
from opfd.schemas.horizon_size import limit_periods
from opfd.schemas.options import ReadOptions
from opfd.schemas.result import Notice
from opfd.wording import name_some, written

Settle = Callable[[Feeder, list[Load], dict[int, Retune]], None]
"""Settles a feeder's controls in place. It also takes the devices as loads, and the functions that size curves."""

_DAY_S, _USUAL_STEP_S = 86_400, 3600.0
_NO_PRICES = "opfd does not take prices from a script. Convert the feeder, and give its source a price. This applies to"


def with_horizon(feeder: Feeder, typed: Draft, circuit: Circuit, settle: Settle) -> Feeder:
    """Return the first period, with the others as its horizon. Raises InputError.

    `feeder` and `typed` are the circuit without its shapes. The controls settle in each period, starting from where
    they were in the period before, as they do in OpenDSS.
    """
    options, periods = typed.options, list[Feeder]()
    step_s = options.step_s or _USUAL_STEP_S
    count = options.periods or math.ceil(_DAY_S / step_s)
    limit_periods(count, feeder.counts, is_unbalanced=True)
    circuit.work.spend("periods of loads, generators and inverters", count * len(typed.loads + typed.running))
    for moment in _moments(options, step_s, count):
        draft, before = draft_at(moment, circuit, typed), periods[-1] if periods else feeder
        periods.append(period := _period(feeder, before, draft))
        settle(period, draft.running, draft.retunes)
        if all(line is other for line, other in zip(period.lines, before.lines, strict=True)):
            period.lines = before.lines  # Only feeders with the very same list share their equations.
    for prices in circuit.elements["priceshape"].values():
        circuit.warn("ignored_shape", _NO_PRICES, prices.id)
    first, start_s = periods[0], options.start_time.timestamp() if options.start_time else math.nan
    of_script = [notice for notice in circuit.notices() if notice.code != "one_instant"]
    first.warnings = of_script + first.warnings + _moving_controls(periods)
    if not moment.checked:
        message = f"No element follows a shape with shapes={options.shapes}, so the loads are the same in every period."
        first.warnings.append(Notice(code="ignored_shape", message=message))
    first.timestamp = written(start_s) if options.start_time else None
    first.horizon = Horizon([*periods[1:]], step_s, step_s, start_s)
    return first


def _moments(options: ReadOptions, step_s: float, count: int) -> Iterator[Moment]:
    """Yield the end of each period, because OpenDSS advances its clock by a step before it solves."""
    start_s, checked = 3600 * (options.start_h or 0.0), set[str]()
    if options.start_h is None and (time := options.start_time):
        day = time.replace(month=1, day=1) if options.shapes == "yearly" else time
        start_s = (time - day.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
    for period in range(count):
        hour, seconds = divmod(start_s + (period + 1) * step_s, 3600)
        yield Moment(options.shapes, hour + seconds / 3600, step_s / 3600, checked)


def _period(feeder: Feeder, before: Feeder, draft: Draft) -> Feeder:
    """Return the feeder with the draft's powers and voltages, and with a copy of the controls' state `before`."""
    sources = zip(draft.sources, feeder.source_circuits, strict=True)
    change = Change(
        load_kva=np.array([load.kva for load in draft.loads], np.complex128),
        devices=devices_of(draft.devices),
        source_vm_pu=np.array([abs(now.kv[0] / typed.kv[0]) if on else 1.0 for (_, on, now), typed in sources]),
    )
    transformers = before.transformers.copy()
    for row in {regulator.transformer for regulator in feeder.regulators}:
        transformers[row] = replace(transformers[row], windings=list(map(copy, transformers[row].windings)))
    return replace(
        feeder.changed(change),
        warnings=[],
        transformers=transformers,
        lines=before.lines.copy(),
        held_banks=before.held_banks.copy(),
        capacitor_controls=list(map(copy, before.capacitor_controls)),
    )


def _moving_controls(periods: list[Feeder]) -> list[Notice]:
    """Return a warning if a tap or a bank does not stay where it is in the first period."""
    first, moved = periods[0], dict[str, None]()
    for later in periods[1:]:
        moved |= {tap.id: None for tap, other in zip(first.taps, later.taps, strict=True) if tap != other}
        banks = zip(first.capacitor_controls, later.capacitor_controls, strict=True)
        moved |= {first.lines[one.line].id: None for one, other in banks if one.step != other.step}
    message = (
        "These taps and banks move during the horizon, as their controls would at the script's own powers, and the "
        f"limits are kept only if they do: {name_some(list(moved), bare=True)}."
    )
    return [Notice(code="controls_move", message=message)] if moved else []
