"""The checks that involve several values. A rule tests whole columns, and builds its message only if it is broken."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.formats.snapshot.banks import rules_of_steps
from opfd.formats.snapshot.columns import BAND_FIELDS, UNKNOWN, Devices, Rule, SnapshotTables, Table
from opfd.formats.snapshot.inverters import rules_of_inverters
from opfd.formats.snapshot.kernels import rules
from opfd.formats.snapshot.levels import LEAST_VOLTS, in_kv, is_in_volts
from opfd.formats.snapshot.sites import rules_of_sites
from opfd.formats.snapshot.storage import rules_of_stores
from opfd.formats.snapshot.unbalanced.sources import is_ideal
from opfd.grid.taps import MOST_POSITIONS
from opfd.wording import quoted

NO_SOURCE = "No source is in service. A grid needs at least one, which stands for the upstream grid: add it to sources."

_LEAST_TAP_FACTOR = 0.01
_WHOLE = 1e-6  # a tap position this close to a whole number counts as that number
_LEAST_SOURCE_PU = 0.1
_LEAST_HIGH_VOLTAGE_KVA = 10_000  # of a transformer with a side above 100 kV
_P_FIELDS = ("p_min_kw", "p_max_kw", "s_max_kva", "kind", "in_service")
_Q_FIELDS = ("q_min_kvar", "q_max_kvar", "pf_min")


def rules_of_wiring(tables: SnapshotTables) -> Iterator[Rule]:
    """Yield the rules that no measurement can affect: those of connections, nameplates and tap ranges."""
    levels = tables.buses["vn_kv"]
    for table in (tables.lines, tables.switches):
        if len(table):
            broken = rules.connection_faults(table.bus_rows["from_bus"], table.bus_rows["to_bus"], levels)
            if np.count_nonzero(broken):
                # Branches that are wired by node numbers may form any circuit, so they are exempt.
                broken[[nodes is not None for nodes in table.values("from_nodes")]] = 0
                yield _two_buses(table, broken, "from_bus", "to_bus")
                yield _one_level(table, broken, levels)
    if len(tables.shunts):
        yield from rules_of_steps(tables.shunts)
    if len(table := tables.transformers):
        yield from _nameplates(table)
        yield _in_order(table, "tap_min", "tap_max")
        if np.count_nonzero(table["tap_controllable"]):
            yield from rules_of_tap_ranges(table, table.flag("tap_controllable"))
        buses = table.bus_rows["hv_bus"], table.bus_rows["lv_bus"]
        broken = rules.winding_faults(*buses, table["vn_hv_kv"], table["vn_lv_kv"], levels)
        if np.count_nonzero(broken):
            yield _two_buses(table, broken, "hv_bus", "lv_bus")
            yield from _windings(table, broken, levels)


def rules_of_state(tables: SnapshotTables) -> Iterator[Rule]:
    """Yield the rules that must be checked again after every post of measurements."""
    yield from rules_of_bands(tables)
    yield from _sources(tables.sources, tables.wiring is None)
    if len(tables.transformers):
        yield _tap(tables.transformers)
    if len(devices := tables.devices):
        utility = devices.alpha, devices["utility/weight"], devices["utility/offset"]
        broken = rules.device_faults(devices.posted, devices.capability, devices["in_service"], *utility)
        if np.count_nonzero(broken):
            yield from _capabilities(devices, broken)
            yield from _utilities(devices, broken)
        if devices.has_energy:
            yield from rules_of_stores(devices)
        yield from rules_of_inverters(devices)
    if len(tables.sites):
        yield from rules_of_sites(tables.sites)


def rules_of_bands(tables: SnapshotTables) -> Iterator[Rule]:
    """Yield the rules that each voltage band has its limits in order."""
    yield _in_order(tables.buses, *BAND_FIELDS, tables.band)
    for table in (tables.loads, tables.devices) if tables.wiring else ():
        yield _in_order(table, *BAND_FIELDS, tables.band_across(table))


def _has(broken: Indices, bit: int) -> Flags:
    flags: Flags = broken & bit != 0
    return flags


def _in_order(table: Table, least: str, most: str, values: tuple[Floats, Floats] | None = None) -> Rule:
    """Return the rule that the field `least` is not above the field `most`. `values` replaces their columns."""
    low, high = values or (table[least], table[most])
    return Rule(
        table,
        low > high,
        (least, most),
        lambda i: f"{least} is {low[i]:.12g}, above {most} of {high[i]:.12g}. Put the limits in order.",
    )


def _two_buses(table: Table, broken: Indices, one: str, other: str) -> Rule:
    """Return the rule that a branch connects two different buses."""
    same = _has(broken, rules.SAME_BUS)
    return Rule(table, same, (other, one), lambda _: f"{one} and {other} are the same bus. Connect two buses.")


def _one_level(table: Table, broken: Indices, levels: Floats) -> Rule:
    """Return the rule that a line or switch stays within one voltage level."""
    start, end = levels[table.bus_rows["from_bus"]], levels[table.bus_rows["to_bus"]]

    def message(i: int) -> str:
        low, high = sorted((start[i], end[i]))
        cure = "Only a transformer joins two voltage levels: correct the bus, or its vn_kv."
        cure = f"vn_kv is in kV. {in_kv(high)}" if is_in_volts(high, low) else cure
        return f"from_bus is at {start[i]:.9g} kV and to_bus at {end[i]:.9g} kV. {cure}"

    return Rule(table, _has(broken, rules.TWO_LEVELS), ("to_bus", "from_bus"), message)


def _nameplates(table: Table) -> Iterator[Rule]:
    """Yield the rules that a transformer's nameplate values are consistent."""
    vk, vkr, pfe, rating = table["vk_percent"], table["vkr_percent"], table["pfe_kw"], table["sn_kva"]
    yield Rule(
        table,
        vkr > vk,
        ("vkr_percent", "vk_percent"),
        lambda i: (
            f"vkr_percent is {vkr[i]:g}, above vk_percent of {vk[i]:g}, although it is the real part of vk_percent. "
            "Are they swapped?"
        ),
    )
    yield Rule(
        table,
        pfe > rating,
        ("pfe_kw", "sn_kva"),
        lambda i: f"pfe_kw is {pfe[i]:g}, above sn_kva of {rating[i]:g}. Give the losses in kW and the rating in kVA.",
    )


def _windings(table: Table, broken: Indices, levels: Floats) -> Iterator[Rule]:
    """Yield the rules that a transformer's two sides match the voltage levels of their buses."""
    high, low = levels[table.bus_rows["hv_bus"]], levels[table.bus_rows["lv_bus"]]

    def message(i: int) -> str:
        is_small = low[i] >= LEAST_VOLTS and table["sn_kva"][i] < _LEAST_HIGH_VOLTAGE_KVA
        in_volts = is_in_volts(low[i], table["vn_lv_kv"][i]) or (is_small and low[i] != table["vn_hv_kv"][i])
        cure = f"vn_kv and vn_lv_kv are in kV. {in_kv(low[i])}" if in_volts else "Swap the two sides."
        return f"hv_bus is at {high[i]:g} kV, below lv_bus at {low[i]:g} kV. {cure}"

    yield Rule(table, _has(broken, rules.SIDES_SWAPPED), ("hv_bus", "lv_bus"), message)
    yield _winding(table, "vn_hv_kv", "hv_bus", high, _has(broken, rules.HV_RATING))
    yield _winding(table, "vn_lv_kv", "lv_bus", low, _has(broken, rules.LV_RATING))


def _winding(table: Table, field: str, bus: str, level: Floats, broken: Flags) -> Rule:
    """Return the rule that a winding's rated voltage is near the nominal voltage of its bus."""
    rated = table[field]

    def message(i: int) -> str:
        cure = "Give that winding's voltage, in kV."
        cure = f"The bus's vn_kv is in kV. {in_kv(level[i])}" if is_in_volts(level[i], rated[i]) else cure
        return f"{field} is {rated[i]:g}, but {bus} is at {level[i]:g} kV. {cure}"

    return Rule(table, broken, (field, bus), message)


def _tap(table: Table) -> Rule:
    """Return the rule that the tap position leaves the winding a positive voltage."""
    position, step = table["tap_pos"], table["tap_step_percent"]
    return Rule(
        table,
        position * step < 100 * (_LEAST_TAP_FACTOR - 1),
        ("tap_pos", "tap_step_percent"),
        lambda i: (
            f"tap_pos {position[i]:g} at {step[i]:g}% per step leaves the winding no voltage. Count the position from "
            "neutral."
        ),
    )


def whole_range(table: Table) -> tuple[Floats, Floats]:
    """Return the lowest and the highest whole position of each tap."""
    return np.ceil(table["tap_min"] - _WHOLE), np.floor(table["tap_max"] + _WHOLE)


def rules_of_tap_ranges(table: Table, chosen: Flags) -> Iterator[Rule]:
    """Yield the rules for the `chosen` taps, which the solver is to optimise."""
    least, most, step = table["tap_min"], table["tap_max"], table["tap_step_percent"]
    lowest, highest = whole_range(table)
    yield Rule(
        table,
        chosen & (step == 0),
        ("tap_step_percent", "tap_controllable"),
        lambda _: (
            "A tap_controllable transformer needs a tap_step_percent other than 0. Give the voltage change per step."
        ),
    )
    yield Rule(
        table,
        chosen & (least <= most) & (lowest > highest),
        ("tap_min", "tap_max", "tap_controllable"),
        lambda i: f"There is no whole position from tap_min {least[i]:g} to tap_max {most[i]:g}. Give them in steps.",
    )
    yield Rule(
        table,
        chosen & (highest - lowest >= MOST_POSITIONS),
        ("tap_max", "tap_min", "tap_controllable"),
        lambda i: (
            f"From tap_min {least[i]:g} to tap_max {most[i]:g} there are {highest[i] - lowest[i] + 1:.0f} positions; "
            f"opfd sets a tap with at most {MOST_POSITIONS}. Narrow the range, or give larger steps."
        ),
    )
    for field, end in (("tap_min", lowest), ("tap_max", highest)):
        yield from _end_of_range(table, chosen, field, end)


def _end_of_range(table: Table, chosen: Flags, field: str, end: Floats) -> Iterator[Rule]:
    """Yield the rules that one end of a tap's range is given, and leaves the winding a positive voltage."""
    step = table["tap_step_percent"]
    yield Rule(
        table,
        chosen & np.isnan(end),
        (field, "tap_controllable"),
        lambda _: f"A tap_controllable transformer needs {field}. Give its range, in steps from neutral.",
    )
    yield Rule(
        table,
        chosen & (end * step < 100 * (_LEAST_TAP_FACTOR - 1)),
        (field, "tap_step_percent", "tap_controllable"),
        lambda i: f"{field} {end[i]:g} at {step[i]:g}% per step leaves the winding no voltage. Count it from neutral.",
    )


def _sources(table: Table, is_balanced: bool) -> Iterator[Rule]:
    """Yield the rules for the sources' power limits and voltages."""
    yield _in_order(table, "p_min_kw", "p_max_kw")
    yield _in_order(table, "q_min_kvar", "q_max_kvar")
    live, voltage, bus = table.flag("in_service"), table["vm_pu"], table.bus_rows["bus"]
    yield Rule(
        table,
        live & (voltage < _LEAST_SOURCE_PU),
        ("vm_pu", "in_service"),
        lambda i: f"vm_pu is {voltage[i]:g}. Give at least {_LEAST_SOURCE_PU}, or set in_service to false.",
    )
    if len(table) > 1:
        first: dict[int, int] = {}
        peer = np.arange(len(table))
        holds_bus = live & (bus != UNKNOWN) & (is_balanced or is_ideal(table))
        for row in np.flatnonzero(holds_bus).tolist():
            peer[row] = first.setdefault(bus[row], row)
        yield Rule(
            table,
            np.abs(voltage - voltage[peer]) > rules.ROUNDING,
            ("vm_pu", "bus", "in_service"),
            lambda i: (
                f"vm_pu is {voltage[i]:.12g}, but source {quoted(table.ids.names[peer[i]])} holds the same bus at "
                f"{voltage[peer[i]]:.12g}. Give both one voltage, or take one out of service."
            ),
        )


def _capabilities(table: Devices, broken: Indices) -> Iterator[Rule]:
    """Yield the rules that each device's limits leave it a convex, non-empty range of P and Q."""
    s_max, p_range, q_range, _ = table.capability
    (p_min, p_max), (q_min, q_max) = p_range.T, q_range.T
    yield _in_order(table, "p_min_kw", "p_max_kw")._replace(broken=_has(broken, rules.P_CROSSED))
    yield _in_order(table, "q_min_kvar", "q_max_kvar")._replace(broken=_has(broken, rules.Q_CROSSED))
    yield Rule(table, _has(broken, rules.P_MIN_BEYOND), ("p_min_kw", *_P_FIELDS), partial(_no_p_range, table))
    yield Rule(table, _has(broken, rules.P_MAX_BEYOND), ("p_max_kw", *_P_FIELDS), partial(_no_p_range, table))
    yield Rule(
        table,
        _has(broken, rules.NOT_CONVEX),
        ("pf_min", *_P_FIELDS),
        lambda i: (
            f"pf_min is below 1 and P runs from {p_min[i]:g} to {p_max[i]:g} kW, on both sides of zero, so the "
            "operating range is not convex. Limit Q with q_min_kvar and q_max_kvar instead, or keep P to one side."
        ),
    )
    least_q = np.maximum(np.maximum(q_min, -q_max), 0.0)
    least_p = np.maximum(np.maximum(p_min, -p_max), 0.0)
    yield Rule(
        table,
        _has(broken, rules.BEYOND_CIRCLE),
        ("s_max_kva", *_P_FIELDS, *_Q_FIELDS),
        lambda i: (
            f"The limits need |P| ≥ {least_p[i]:g} kW and |Q| ≥ {least_q[i]:g} kvar, which is more than s_max_kva of "
            f"{s_max[i]:g}. Widen the limits towards zero."
        ),
    )
    most_p = np.minimum(np.maximum(p_max, -p_min), np.sqrt(np.maximum(s_max**2 - least_q**2, 0.0)))
    yield Rule(
        table,
        _has(broken, rules.BEYOND_CONE),
        ("pf_min", *_P_FIELDS, *_Q_FIELDS),
        lambda i: (
            f"The limits need |Q| ≥ {least_q[i]:g} kvar, which pf_min of {table['pf_min'][i]:g} does not allow with "
            f"|P| ≤ {most_p[i]:g} kW. Lower pf_min, or widen the limits of Q towards zero."
        ),
    )


def _no_p_range(table: Devices, row: int) -> str:
    """Return the message for a device whose limits leave no range of P."""
    s_max, low, high = table.capability.s_max[row], table["p_min_kw"][row], table["p_max_kw"][row]
    kind = table.layout.columns["kind"].from_cell(table["kind"][row])
    if low > s_max:
        return f"p_min_kw is {low:g}, above s_max_kva of {s_max:g}. Lower it."
    if high < -s_max:
        return f"p_max_kw is {high:g}, so the device would have to draw more than s_max_kva of {s_max:g}. Raise it."
    if np.isnan(low):
        return f"p_max_kw is {high:g}, but p_min_kw is 0 for kind '{kind}'. Give 0 if no power is available."
    return (
        f"p_min_kw is {low:g}, but p_max_kw is 0 for kind '{kind}'. Injection is positive, so a load's P is negative."
    )


def _utilities(table: Devices, broken: Indices) -> Iterator[Rule]:
    """Yield the rules that each utility is concave, defined over the device's range of P, and not too steep."""
    capability, alpha = table.capability, table.alpha
    weight, offset = table["utility/weight"], table["utility/offset"]
    yield Rule(
        table,
        _has(broken, rules.CONVEX_UTILITY),
        ("utility/weight", "utility/kind", "utility/alpha"),
        lambda i: f"weight is {weight[i]:g}, which makes this utility convex. Give 0 or more.",
    )
    rated, p_min = capability.s_max > 0, capability.p_range[:, 0]
    lowest = offset + p_min / np.where(rated, capability.s_max, 1.0)
    yield Rule(
        table,
        _has(broken, rules.UNDEFINED_UTILITY),
        ("utility", "utility/kind", "utility/offset", "utility/alpha", *_P_FIELDS),
        lambda i: (
            f"A log or alpha_fair utility is undefined at P = {-offset[i] * capability.s_max[i]:g} kW and below, but "
            f"P may be as low as {p_min[i]:g} kW. Give a linear or quadratic utility, or an offset above "
            f"{offset[i] - lowest[i]:g}."
        ),
    )
    decades = -alpha * np.log10(np.where(lowest > 0, np.minimum(lowest, offset), 1.0))
    yield Rule(
        table,
        _has(broken, rules.STEEP_UTILITY),
        ("utility/alpha", "utility/offset", *_P_FIELDS),
        lambda i: (
            f"alpha of {alpha[i]:g} with offset {offset[i]:g} gives the utility a slope of 1e{decades[i]:.0f}, too "
            "steep to compute with. Lower alpha, or raise offset."
        ),
    )
