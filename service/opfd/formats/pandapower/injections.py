"""The sources and devices of a pandapower file: all whose power the solve decides."""

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.formats.pandapower.branches import plain_branches
from opfd.formats.pandapower.draft import Draft, concatenate, controllable, select
from opfd.formats.pandapower.frame import Frame
from opfd.grid.network import Branches, Injections

_POWER_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
# Those of a snapshot's device.
_FAIR_OFFSET, _CONVERTER_LOSS = 0.01, 0.01


def dispatched(draft: Draft, frame: Frame) -> Flags:
    """Which sgens, loads or storage units are devices."""
    if frame.name == "sgen" and draft.control_sgens:
        return frame.numbers("p_mw") * frame.numbers("scaling", 1.0) >= 0
    return controllable(frame)


def set_power(frame: Frame, needed: Flags) -> Complexes:
    """The scaled p_mw and q_mvar, in kVA."""
    active = frame.numbers("p_mw", np.nan)
    frame.refuse(needed & np.isnan(active), "p_mw", "it needs a number.")
    power: Complexes = np.nan_to_num(active) + 1j * frame.numbers("q_mvar", 0.0)
    return 1e3 * power * frame.numbers("scaling", 1.0)


def power_ranges(draft: Draft, frame: Frame, needed: Flags) -> tuple[Floats, Floats]:
    """The limits of P and Q in kW and kvar, in the file's own signs and unscaled."""
    columns = [frame.limits(column, -np.inf if column.startswith("min") else np.inf) for column in _POWER_LIMITS]
    limits = 1e3 * np.column_stack(columns)
    _apply_capability_curves(draft, frame, limits[:, 2:])
    for at in (0, 2):
        empty = (limits[:, at] > limits[:, at + 1]) | (limits[:, at] == np.inf) | (limits[:, at + 1] == -np.inf)
        frame.refuse(needed & empty, _POWER_LIMITS[at], f"that leaves no power up to {_POWER_LIMITS[at + 1]}.")
        limits[empty, at : at + 2] = 0
    return limits[:, :2], limits[:, 2:]


def read_ext_grids(draft: Draft) -> Injections:
    grid = draft.net["ext_grid"]
    bus, on = draft.place(grid)
    draft.hold_voltage(grid, "vm_pu", bus, on & ~controllable(grid))
    draft.details.set_voltage.update(zip(grid.ids, grid.numbers("vm_pu", 1.0).tolist(), strict=True))
    return _rows(grid, "source", np.ones(len(grid), np.bool_), bus, on, *power_ranges(draft, grid, on))


def read_gens(draft: Draft) -> tuple[Injections, Injections]:
    """Devices, and sources: in a power flow, a slack gen takes up the balance."""
    gen = draft.net["gen"]
    (bus, on), free = draft.place(gen), controllable(gen)
    _require_limits(gen, on & free)
    draft.hold_voltage(gen, "vm_pu", bus, on & ~free)
    draft.details.set_voltage.update(zip(gen.ids, gen.numbers("vm_pu", 1.0).tolist(), strict=True))
    message = "Without min_p_mw and max_p_mw, these keep their p_mw and vm_pu"
    gen.warn("not_controllable", message, on & ~free & gen.flags("controllable", True))
    p_range, q_range = power_ranges(draft, gen, on & (not draft.is_power_flow))
    balances = gen.flags("slack", False) & draft.is_power_flow
    power = set_power(gen, on & ~free & ~balances).real
    if draft.is_power_flow:
        message = "Nothing is controllable, so as in runpp the voltage is held whatever the Q limits of"
        gen.warn("ignored_limit", message, on & np.isfinite(q_range).any(axis=1))
        q_range[:] = p_range[balances] = (-np.inf, np.inf)
    else:
        unscaled = 1e3 * gen.numbers("p_mw", 0.0)
        gen.warn("ignored_column", "As in runopp, scaling is not applied to", on & ~free & (power != unscaled))
        power = unscaled
        _narrow_bands(draft, gen, bus, on & free)
    p_range = np.where((free | balances)[:, None], p_range, power[:, None])
    devices = _rows(gen, "generator", ~balances, bus, on, p_range, q_range)
    return devices, _rows(gen, "source", balances, bus, on, p_range, q_range)


def read_flexible(draft: Draft, name: str) -> Injections:
    """The controllable sgens, loads or storage units."""
    frame = draft.net[name]
    (bus, on), chosen = draft.place(frame), dispatched(draft, frame)
    _require_limits(frame, on & chosen)
    p_range, q_range = power_ranges(draft, frame, on & chosen)
    if name != "sgen":
        p_range, q_range = -p_range[:, ::-1], -q_range[:, ::-1]
    return _rows(frame, "generator" if name == "sgen" else name, chosen, bus, on, p_range, q_range)


def read_sgens_as_pv(draft: Draft) -> Injections:
    """What an sgen injects in the file is what it has available, and its rating is at least that."""
    sgen = draft.net["sgen"]
    (bus, on), chosen = draft.place(sgen), dispatched(draft, sgen)
    sgen.warn("not_controllable", "These consume power, and stay as they are", on & ~chosen)
    available = set_power(sgen, on).real
    rating = np.maximum(1e3 * sgen.numbers("sn_mva", 0.0), available)
    q_range = power_ranges(draft, sgen, on & chosen)[1]
    outside = (q_range[:, 0] > rating) | (q_range[:, 1] < -rating)
    sgen.refuse(on & chosen & outside, "sn_mva", "its Q limits lie outside this rating.")
    p_range = np.column_stack([np.zeros(len(sgen)), available])
    devices = _rows(sgen, "pv", chosen, bus, on, p_range, q_range.clip(-rating[:, None], rating[:, None]))
    devices.s_max = np.where(rating > 1e-9, rating, 1.0)[chosen]
    devices.p_cost[:, 2] = devices.q_cost[:, 2] = _CONVERTER_LOSS / devices.s_max
    devices.fair_weight[:], devices.fair_offset[:] = 1.0, _FAIR_OFFSET
    return devices


def read_xwards(draft: Draft) -> tuple[Injections, Branches]:
    """Behind its impedance, an extended ward holds a voltage and exchanges no active power."""
    xward = draft.net["xward"]
    bus, on = draft.place(xward)
    inner = draft.add_inner_buses(bus)
    draft.hold_voltage(xward, "vm_pu", inner, on)
    if not draft.is_power_flow:
        xward.warn("differs_from_runopp", "As in runpp, and unlike in runopp, vm_pu is held inside", on)
    impedance = xward.complex("r_ohm", "x_ohm") / (1e3 * draft.buses.vn_kv[bus] ** 2)
    branches = plain_branches(xward.ids, np.column_stack([bus, inner]), on, impedance)
    return _voltage_holders(xward.ids, inner, on, np.zeros(len(xward))), branches


def read_dclines(draft: Draft) -> Injections:
    """As in `runpp`: the set power flows, less the losses, and each end holds its voltage."""
    line = draft.net["dcline"]
    if not draft.is_power_flow:
        complaint = "opfd cannot optimise a DC line's power. Replace it by a gen at each end."
        line.refuse(line.in_service, "in_service", complaint)
    line.warn("ignored_limit", "As in runpp, p_mw and both voltages are held whatever the limits of", line.in_service)
    asked = 1e3 * line.numbers("p_mw")
    arrives = np.abs(asked) * (1 - line.numbers("loss_percent", 0.0) / 100) - 1e3 * line.numbers("loss_mw", 0.0)
    ends = []
    for end, sends in (("from", asked > 0), ("to", asked <= 0)):
        bus, on = draft.place(line, f"{end}_bus")
        draft.hold_voltage(line, f"vm_{end}_pu", bus, on)
        ids = [f"{name} {end}" for name in line.ids]
        ends.append(_voltage_holders(ids, bus, on, np.where(sends, -np.abs(asked), arrives)))
    return concatenate(ends)


def _voltage_holders(ids: list[str], bus: Indices, on: Flags, power: Floats) -> Injections:
    """Devices rather than sources, whose fixed power an infeasible result would be free to change."""
    rows = Injections.unlimited(ids, ["generator"] * len(ids), bus)
    rows.in_service, rows.p_range[:] = on, power[:, None]
    return rows


def _rows(frame: Frame, kind: str, chosen: Flags, bus: Indices, on: Flags, p: Floats, q: Floats) -> Injections:
    ids = select(frame.ids, chosen)
    rows = Injections.unlimited(ids, [kind] * len(ids), bus[chosen])
    rows.in_service, rows.p_range, rows.q_range = on[chosen], p[chosen], q[chosen]
    return rows


def _require_limits(frame: Frame, controlled: Flags) -> None:
    if missing := [column for column in _POWER_LIMITS if column not in frame]:
        frame.refuse(controlled, "controllable", f"as for runopp, the table then needs {', '.join(missing)}.")


def _narrow_bands(draft: Draft, gen: Frame, bus: Indices, chosen: Flags) -> None:
    buses = draft.buses
    np.maximum.at(buses.v_min, bus[chosen], gen.numbers("min_vm_pu", 0.0)[chosen])
    np.minimum.at(buses.v_max, bus[chosen], gen.limits("max_vm_pu", np.inf)[chosen])
    empty = chosen & ((buses.v_min > buses.v_max) | (buses.v_max <= 0))[bus]
    for column in ("max_vm_pu", "min_vm_pu"):
        if column in gen:
            gen.refuse(empty, column, "with the limits of its bus, that leaves no voltage.")


def _apply_capability_curves(draft: Draft, frame: Frame, q_range: Floats) -> None:
    """As in `runopp`, a curve sets the Q limits once, at the element's p_mw."""
    curved = frame.flags("reactive_capability_curve", False) & frame.in_service
    if not curved.any():
        return
    table = draft.net["q_capability_curve_table"]
    points = np.column_stack([table.numbers(column) for column in ("p_mw", "q_min_mvar", "q_max_mvar")])
    rows_of: dict[float, list[int]] = {}
    for row, number in enumerate(table.numbers("id_q_capability_curve").tolist()):
        rows_of.setdefault(number, []).append(row)
    wanted, power = frame.numbers("id_q_capability_characteristic", np.nan), frame.numbers("p_mw", 0.0)
    known = np.isin(wanted, list(rows_of))
    frame.refuse(curved & ~known, "id_q_capability_characteristic", f"{table.name} has no such curve.")
    curves = {number: points[sorted(rows, key=lambda row: points[row, 0])].T.copy() for number, rows in rows_of.items()}
    for row in np.flatnonzero(curved & known).tolist():
        p, *limits = curves[wanted[row]]
        q_range[row] = [1e3 * np.interp(power[row], p, limit) for limit in limits]
