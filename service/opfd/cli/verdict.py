"""Formats a result or a validation as text. The verdict comes at the end, so that it stays visible in a terminal."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import TypeVar

from opfd.cli.day import day_totals, start_of
from opfd.cli.estimate import estimate_totals, state_totals
from opfd.cli.terminal import table
from opfd.schemas.options import Options
from opfd.schemas.result import (
    Binding,
    Curtailment,
    Envelope,
    Notice,
    Result,
    Setpoint,
    ShuntResult,
    SiteEnvelope,
    SwitchingResult,
    TapResult,
    Validation,
    Violation,
)
from opfd.wording import name_some

_LISTED = 10  # most rows shown of the islands, the binding limits and the violations
_CURTAILED_KW = 0.005  # less than this is printed as 0.00
# Added before rounding down, in units of the last printed digit, because the solver stops just short of a rating.
_PRINTED_SLACK = 0.01

Limit = TypeVar("Limit", Binding, Violation)

_CAVEATS = {
    "phases_summed": "The limits are not checked by phase.",
    "limit_not_set": "The file sets no limit for some branches or buses.",
}
_STOPS = {
    "optimal": "Optimal",
    "infeasible": "Infeasible",
    "time_limit": "Not optimal: the time limit was reached (--time-limit-s)",
    "iteration_limit": "Not optimal: the iteration limit was reached (--max-iterations)",
    "stalled": "Not optimal: the solver stalled",
}


def describe_result(result: Result, confidence_percent: float = Options().confidence_percent) -> Iterator[str]:
    """Yield the lines that `opfd solve` prints. `confidence_percent` is the option that the solve had."""
    if result.periods and (result.setpoints or result.site_envelopes):
        name = "site_envelopes" if result.site_envelopes else "schedule"
        yield from (f"The first period, from {start_of(result, 0)}; --csv {name} lists them all.", "")
    yield from _setpoints(result) if result.envelopes is None else _envelopes(result.envelopes, result.setpoints)
    yield from _site_envelopes(result.site_envelopes or [])
    yield from _taps(result.taps or [])
    yield from _shunts(result.shunts or [])
    yield from _switching(result.switching or [])
    yield from _binding(result)
    yield from _curtailment(result)
    yield from _violations(result)
    yield from _warnings(result.warnings)
    yield _verdict(result)
    if result.goal == "state":
        yield from _device_totals(result)
        yield from state_totals(result)
        yield f"Nothing was optimised. The state took {result.timing.solve_ms:,.1f} ms."
        return
    yield from day_totals(result) if result.periods else _totals(result)
    yield from estimate_totals(result, confidence_percent)
    steps = _count(sum(run.newton_steps for run in result.runs), "Newton step")
    welfare = "Mean welfare" if result.periods else "Welfare"
    yield f"{welfare} {result.welfare:,.2f} after {steps}, in {result.timing.solve_ms:,.1f} ms."


def caveats(result: Result) -> Iterator[str]:
    """Yield the lines that accompany a CSV table: the warnings, and the verdict unless all is well."""
    yield from (f"Warning ({one.code}): {one.message}" for one in result.warnings)
    if result.status != "optimal" or not result.within_limits or _unserved(result) or result.switching:
        yield _verdict(result)


def describe_validation(validation: Validation) -> Iterator[str]:
    """Yield the lines that `opfd validate` prints."""
    rows = [(name, f"{count:,}") for name, count in validation.counts.items() if count]
    yield from _section("Elements", table("<>", ("table", "count"), rows))
    islands = [
        (one.first_bus, f"{one.buses:,}", "meshed" if one.meshed else "radial", "fed" if one.energised else "dead")
        for one in validation.islands
    ]
    yield from _shortened("Islands", "<><<", ("first bus", "buses", "shape", "state"), islands)
    yield from _warnings(validation.warnings)
    yield f"Valid. The format is {validation.format}."


def _setpoints(result: Result) -> list[str]:
    setpoints, title = result.setpoints, "Outputs" if result.goal == "state" else "Setpoints"
    rows = [(one.id, f"{one.p_kw:z,.2f}", f"{one.q_kvar:z,.2f}", f"{one.curtailed_kw:z,.2f}") for one in setpoints]
    lines = _device_table(("device", "P kW", "Q kvar", "curtailed kW"), rows, setpoints)
    return _section(f"{title} (injection is positive)", lines) if rows else []


def _envelopes(envelopes: list[Envelope], setpoints: list[Setpoint]) -> list[str]:
    rows = [(one.id, _rounded_down(one.export_kw), _rounded_down(one.import_kw)) for one in envelopes]
    lines = _device_table(("device", "export kW", "import kW"), rows, envelopes)
    q = "Q follows the curves" if any(one.q_kvar for one in setpoints) else "at Q = 0"
    return _section(f"Envelopes ({q})", lines) if rows else []


def _site_envelopes(sites: list[SiteEnvelope]) -> list[str]:
    rows = [(one.id, _rounded_down(one.export_kw), _rounded_down(one.import_kw)) for one in sites]
    lines = table("<>>", ("site", "export kW", "import kW"), rows)
    return _section("Envelopes of the sites' net power", lines) if rows else []


def _device_table(
    header: tuple[str, ...], rows: Sequence[tuple[str, ...]], devices: Sequence[Setpoint | Envelope]
) -> list[str]:
    """Lay out a row for each device. If any device has a step or takes no setpoint, a last column says so."""
    alignment, notes = "<".ljust(len(header), ">"), list(map(_control, devices))
    if not any(notes):
        return list(table(alignment, header, rows))
    noted = [(*row, note) for row, note in zip(rows, notes, strict=True)]
    return list(table(f"{alignment}<", (*header, "control"), noted))


def _control(device: Setpoint | Envelope) -> str:
    if device.controllable is False:
        return "not controllable"
    return f"step {100 * device.step:g}%" if isinstance(device, Setpoint) and device.step is not None else ""


def _rounded_down(kw: float) -> str:
    """Format a limit rounded down to two decimals, so that the printed value is safe to use."""
    return f"{math.floor(100 * kw + _PRINTED_SLACK) / 100:,.2f}"


def _taps(taps: list[TapResult]) -> list[str]:
    rows = [(one.id, str(one.tap_pos), f"{one.ratio:.5f}") for one in taps]
    lines = table("<>>", ("transformer", "position", "ratio"), rows)
    if any(one.schedule for one in taps):
        moves = [(*row, _moves(one.schedule or [])) for row, one in zip(rows, taps, strict=True)]
        lines = table("<>><", ("transformer", "position", "ratio", "later moves"), moves)
    return _section("Taps (in steps from neutral)", lines) if rows else []


def _moves(schedule: list[int]) -> str:
    changes = [(period, now) for period, (before, now) in enumerate(pairwise(schedule), 1) if now != before]
    return ", ".join(f"to {position} in period {period}" for period, position in changes) or "none"


def _switching(operations: list[SwitchingResult]) -> list[str]:
    rows = [
        (str(number), "close" if one.closed else "open", one.table, one.id) for number, one in enumerate(operations, 1)
    ]
    return _section("Switching, in this order", table("><<<", ("step", "action", "table", "id"), rows)) if rows else []


def _shunts(shunts: list[ShuntResult]) -> list[str]:
    rows = [(one.id, str(one.step), str(one.steps)) for one in shunts]
    return _section("Banks", table("<>>", ("shunt", "steps in", "of"), rows)) if rows else []


def _binding(result: Result) -> list[str]:
    """Return the table of binding grid limits.

    A device's own limits, such as its available solar power, are left out because they tell an operator nothing new.
    """
    of_grid = [one for one in result.binding or [] if one.table != "devices" or one.limit in ("v_min", "v_max")]
    has_margins = any(one.margin is not None for one in of_grid)

    def bound(one: Binding) -> list[str]:
        margin = "" if one.margin is None else f"{one.margin:z.3g} {one.unit}"
        return [f"{one.bound:z.6g} {one.unit}", *[margin] * has_margins]

    rows = [
        (one.table, one.id, one.limit, *bound(one), f"{one.welfare_per_percent:,.2f}", *when)
        for one, when in _each_once(result, of_grid)
    ]
    header = (
        "table",
        "id",
        "limit",
        "bound",
        *["margin"] * has_margins,
        "welfare per 1% more",
        *_when_header(result, "costliest"),
    )
    what_they_do = "cost welfare" if result.envelopes is None else "bound the envelopes"
    return _shortened(f"Grid limits that {what_they_do}", "<<<".ljust(len(header), ">"), header, rows)


def _curtailment(result: Result) -> list[str]:
    """Return the table of the limits that cause curtailment, each with what it curtails, the longest list first."""
    groups: dict[tuple[str, ...], list[Curtailment]] = {}
    for one in result.curtailment or []:
        groups.setdefault((one.cause.table, one.cause.id, one.cause.limit, one.direction), []).append(one)
    rows = [
        (*cause, *[_spans(own)] * bool(result.periods), name_some([one.id for one in own], bare=True))
        for cause, own in sorted(groups.items(), key=lambda group: -len(group[1]))
    ]
    header = ("table", "id", "limit", "direction", *["in periods"] * bool(result.periods), "curtailed")
    return _shortened("Causes of curtailment", "<" * len(header), header, rows)


def _spans(rows: list[Curtailment]) -> str:
    """Return the periods of these rows as text, such as "3-5, 9"."""
    periods = {period for one in rows for period in one.in_periods or []}
    firsts, lasts = (sorted(one for one in periods if one + step not in periods) for step in (-1, 1))
    return ", ".join(
        f"{first}-{last}" if last > first else str(first) for first, last in zip(firsts, lasts, strict=True)
    )


def _violations(result: Result) -> list[str]:
    rows = [
        (one.table, one.id, one.limit, f"{one.value:z.6g} {one.unit}", f"{one.bound:z.6g} {one.unit}", *when)
        for one, when in _each_once(result, result.violations)
    ]
    header = ("table", "id", "limit", "value", "bound", *_when_header(result, "worst"))
    return _shortened("Violations, worst first", "<<<".ljust(len(header), ">"), header, rows)


def _each_once(result: Result, limits: list[Limit]) -> list[tuple[Limit, tuple[str, ...]]]:
    """Return each limit once, with its cells for the period columns.

    With a horizon, a limit's first row stands for all its rows, and the cells give that row's period and the number of
    periods in which the limit occurs. Without a horizon, there are no such cells.
    """
    if not result.periods:
        return [(one, ()) for one in limits]
    groups: dict[tuple[str, str, str], list[Limit]] = {}
    for one in limits:
        groups.setdefault((one.table, one.id, one.limit), []).append(one)
    return [
        (rows[0], (f"{rows[0].period} ({start_of(result, rows[0].period or 0)})", f"{len(rows):,}"))
        for rows in groups.values()
    ]


def _when_header(result: Result, which: str) -> tuple[str, ...]:
    return (f"{which} period", "periods") if result.periods else ()


def _warnings(warnings: list[Notice]) -> list[str]:
    return _section("Warnings", [f"  {one.code}: {one.message}" for one in warnings])


def _verdict(result: Result) -> str:
    if result.goal == "state":
        return _state_verdict(result)
    status = _STOPS[result.status]
    if unserved := _unserved(result):
        status += f", {'but' if result.status == 'optimal' else 'and'} {unserved}"
    first = (
        f" This holds only after {_count(len(result.switching), 'switching operation')}." if result.switching else ""
    )
    return f"{status}. {_limits(result)}{first}{_caveats(result)}"


def _caveats(result: Result) -> str:
    """Return a sentence, after a space, for each warning which means that "every limit" covers less than it seems."""
    codes = {one.code for one in result.warnings}
    return "".join(f" {sentence}" for code, sentence in _CAVEATS.items() if code in codes)


def _state_verdict(result: Result) -> str:
    """Return the verdict for `goal=state`, which says whether the grid keeps its limits now."""
    broken = [one for one in result.violations if one.limit != "power_balance"]
    sentences = [f"The present state violates {_count(len(broken), 'limit')}."] * bool(broken)
    if len(broken) < len(result.violations):
        in_part = any(bus.vm_pu is not None for bus in result.buses or [])
        sentences.append(f"No power flow was found at these outputs{' in one island or more' * in_part}.")
    sentences = sentences or ["The present state keeps every limit."]
    if unserved := _unserved(result):
        sentences.append(f"{unserved}.")
    return " ".join(sentences) + _caveats(result)


def _unserved(result: Result) -> str | None:
    """Return a clause that says how much load is disconnected and when, or None if all of it is supplied."""
    periods = result.periods or []
    amounts = [one.unserved_kw or 0.0 for one in periods] or [result.unserved_kw or 0.0]
    if not (most := max(amounts)):
        return None
    clause = f"{most:{',.1f' if most >= 1 else '.2g'}} kW of load is disconnected from every source"
    if not periods:
        return clause
    affected = [number for number, kw in enumerate(amounts) if kw]
    share, start = f"{len(affected):,} of {_count(len(periods), 'period')}", start_of(result, affected[0])
    return (
        f"up to {clause} in {share}, first from {start}" if len(affected) > 1 else f"{clause} in {share}, from {start}"
    )


def _limits(result: Result) -> str:
    """Return the sentence that says whether the result keeps the limits."""
    if result.within_limits and result.envelopes is not None:
        return "Any mix of powers inside these envelopes keeps every limit."
    if result.periods and result.envelopes is None and result.within_limits:
        return "This schedule keeps every limit in every period."
    if not result.within_limits and not result.violations:
        unsolved = sum(one.solved is False for one in result.periods or [])
        where = f" in {_count(unsolved, 'period')}" if unsolved else ""
        return f"The envelopes{where} have not been checked against the limits."
    if result.periods and not result.within_limits:
        return _broken_periods(result)
    if result.within_limits:
        return "These setpoints keep every limit."
    what = "setpoints" if result.envelopes is None else "envelopes"
    if any(one.limit == "power_balance" for one in result.violations):
        in_part = any(bus.vm_pu is not None for bus in result.buses or [])
        return f"No power flow was found for these {what}{' in one island or more' * in_part}."
    return f"These {what} violate {_count(len(result.violations), 'limit')}."


def _broken_periods(result: Result) -> str:
    """Return the sentence that says how many limits are violated, and in how many periods."""
    periods = result.periods or []
    what = "This schedule violates" if result.envelopes is None else "These envelopes violate"
    limits = _count(len(_each_once(result, result.violations)), "limit")
    broken = f"{sum(not one.within_limits for one in periods):,} of {_count(len(periods), 'period')}"
    flowless = {one.period for one in result.violations if one.limit == "power_balance"}
    return f"{what} {limits}, in {broken}." + f" No power flow was found in {len(flowless):,}." * bool(flowless)


def _device_totals(result: Result) -> Iterator[str]:
    """Yield the line that sums up the devices' powers or envelopes."""
    if result.envelopes is not None:
        who, rows = ("sites", result.site_envelopes) if result.site_envelopes else ("devices", result.envelopes)
        exported, imported = (sum(getattr(one, way) for one in rows) for way in ("export_kw", "import_kw"))
        yield f"Together the {who} may export {exported:,.1f} kW and import {imported:,.1f} kW."
    elif points := result.setpoints:
        injected, drawn = sum(max(one.p_kw, 0) for one in points), sum(max(-one.p_kw, 0) for one in points)
        curtailed = [one.curtailed_kw for one in points if one.curtailed_kw >= max(_CURTAILED_KW, 1e-3 * abs(one.p_kw))]
        draw = f" and draw {drawn:,.1f} kW" if round(drawn, 1) else ""
        cut = f"{sum(curtailed):,.1f} kW is left unused at {len(curtailed):,} of {len(points):,}" if curtailed else ""
        yield f"The devices inject {injected:,.1f} kW{draw}; {cut or 'none is left unused'}."


def _totals(result: Result) -> Iterator[str]:
    """Yield the summary lines for a result without a horizon."""
    yield from _device_totals(result)
    voltages = [bus.vm_pu for bus in result.nodes or result.buses or [] if bus.vm_pu is not None]
    loadings = [one.loading_percent for ones in (result.lines, result.transformers) for one in ones or []]
    highest = max((loading for loading in loadings if loading is not None), default=None)
    if voltages:
        loading = "" if highest is None else f", and the highest loading is {highest:,.1f}%"
        lead = "Voltages" if result.envelopes is None else "With all at their export limit, voltages"
        yield f"{lead} are {min(voltages):.3f} to {max(voltages):.3f} pu{loading}."


def _shortened(title: str, alignment: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Return a section with a table's first rows, and a note on how many more there are."""
    more = [f"  and {len(rows) - _LISTED:,} more; --json lists them all"] if len(rows) > _LISTED else []
    return _section(title, table(alignment, header, rows[:_LISTED]) + more) if rows else []


def _section(title: str, lines: list[str]) -> list[str]:
    return [title, *lines, ""] if lines else []


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
