"""The sources and devices of a pandapower file, which are the elements whose power the solver decides."""

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.formats.pandapower.asymmetric import are_controlled, read_parts
from opfd.formats.pandapower.branches import plain_branches
from opfd.formats.pandapower.characteristics import evaluate
from opfd.formats.pandapower.draft import Draft, concatenate, controllable, select
from opfd.formats.pandapower.frame import Frame, to_float
from opfd.grid.balanced.network import Branches
from opfd.grid.injections import Demand, Injections

_POWER_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_CURVE_TABLES = ("q_capability_characteristic", "q_capability_curve_characteristic")  # the second in 3.0
# The same as the defaults of a snapshot's device.
_FAIR_OFFSET, _CONVERTER_LOSS = 0.01, 0.01
_CONSUMING = "These sgens consume power, so they are not controlled"


def dispatched(draft: Draft, frame: Frame) -> Flags:
    """Return which sgens, loads or storage units become devices."""
    if frame.name == "sgen" and draft.control_sgens:
        return frame.numbers("p_mw") * frame.numbers("scaling", 1.0) >= 0
    return controllable(frame)


def set_power(frame: Frame, needed: Flags) -> Complexes:
    """Return p_mw + j q_mvar times `scaling`, in kVA. The `needed` rows must have a p_mw."""
    active = frame.numbers("p_mw", np.nan)
    frame.refuse(needed & np.isnan(active), "p_mw", "it needs a number.")
    power: Complexes = np.nan_to_num(active) + 1j * frame.numbers("q_mvar", 0.0)
    return 1e3 * power * frame.numbers("scaling", 1.0)


def power_ranges(draft: Draft, frame: Frame, needed: Flags) -> tuple[Floats, Floats]:
    """Return the limits of P and Q in kW and kvar, unscaled and with the file's own signs."""
    return power_range(frame, "p_mw", needed), power_range(frame, "q_mvar", needed, _curve_limits(draft, frame))


def power_range(frame: Frame, column: str, needed: Flags, overriding: Floats | float = np.nan) -> Floats:
    """Return the range in the columns `min_…` and `max_…`, in kW or kvar. `overriding` wins where it is not NaN."""
    limits = np.column_stack([frame.limits(f"min_{column}", -np.inf), frame.limits(f"max_{column}", np.inf)])
    limits = 1e3 * np.where(np.isnan(overriding), limits, overriding)
    empty = (limits[:, 0] > limits[:, 1]) | (limits[:, 0] == np.inf) | (limits[:, 1] == -np.inf)
    frame.refuse(needed & empty, f"min_{column}", f"the range from it up to max_{column} is empty.")
    return np.where(empty[:, None], 0.0, limits)


def read_ext_grids(draft: Draft) -> Injections:
    grid = draft.net["ext_grid"]
    bus, on = draft.place(grid)
    draft.hold_voltage(grid, "vm_pu", bus, on & ~controllable(grid))
    draft.details.set_voltage.update(zip(grid.ids, grid.numbers("vm_pu", 1.0).tolist(), strict=True))
    sources = _rows(grid, "source", np.ones(len(grid), np.bool_), bus, on, *power_ranges(draft, grid, on))
    sources.vm_set = _set_voltages(grid, "vm_pu")
    return sources


def read_gens(draft: Draft) -> tuple[Injections, Injections]:
    """Return the gens as devices and as sources. A gen is a source only if it is the slack of a power flow.

    In a solve by phase, a gen that holds its voltage is neither, and is added to `draft.regulating`.
    """
    gen = draft.net["gen"]
    (bus, on), free = draft.place(gen), controllable(gen)
    _require_limits(gen, on & free)
    draft.hold_voltage(gen, "vm_pu", bus, on & ~free)
    draft.details.set_voltage.update(zip(gen.ids, gen.numbers("vm_pu", 1.0).tolist(), strict=True))
    message = "Without min_p_mw and max_p_mw, these keep their p_mw and vm_pu"
    gen.warn("not_controllable", message, on & ~free & gen.flags("controllable", True))
    balances = gen.flags("slack", False) & draft.is_power_flow
    p_range = power_range(gen, "p_mw", on & ~balances & draft.options.enforce_p_lims)
    q_range = power_range(gen, "q_mvar", on & ~balances & draft.options.enforce_q_lims, _curve_limits(draft, gen))
    power = set_power(gen, on & ~free & ~balances).real
    if draft.follows_runpp and draft.options.enforce_p_lims:
        power = (1e3 * gen.numbers("p_mw", 0.0)).clip(*p_range.T) * gen.numbers("scaling", 1.0)
    output = power.astype(np.complex128)
    if draft.is_power_flow:
        unlimited = balances | (not draft.options.enforce_q_lims)
        message = "Nothing is controllable, so as in runpp these gens hold their voltage regardless of their Q limits"
        gen.warn("ignored_limit", message, on & unlimited & np.isfinite(q_range).any(axis=1))
        q_range[unlimited] = p_range[balances] = (-np.inf, np.inf)
    else:
        if not draft.follows_runpp:
            unscaled = 1e3 * gen.numbers("p_mw", 0.0)
            gen.warn("ignored_column", "As in runopp, scaling is not applied to", on & ~free & (power != unscaled))
            power = unscaled
        _narrow_bands(draft, gen, bus, on & free)
    p_range = np.where((free | balances)[:, None], p_range, power[:, None])

    def generators(chosen: Flags) -> Injections:
        rows = _rows(gen, "generator", chosen, bus, on, p_range, q_range)
        rows.output, rows.vm_set = output[chosen], _set_voltages(gen, "vm_pu")[chosen]
        return rows

    regulates = draft.by_phase & ~balances & (~free | draft.follows_runpp)
    draft.regulating = generators(regulates)
    draft.loads.append(Demand(draft.regulating.ids, bus[regulates], on[regulates], -power[regulates].astype(complex)))
    return generators(~balances & ~regulates), _rows(gen, "source", balances, bus, on, p_range, q_range)


def read_flexible(draft: Draft, name: str) -> Injections:
    """Return the controllable sgens, loads or storage units as devices."""
    frame = draft.net[name]
    (bus, on), chosen = draft.place(frame), dispatched(draft, frame)
    _require_limits(frame, on & chosen)
    p_range, q_range = power_ranges(draft, frame, on & chosen)
    if name != "sgen":
        p_range, q_range = -p_range[:, ::-1], -q_range[:, ::-1]
    devices = _rows(frame, "generator" if name == "sgen" else name, chosen, bus, on, p_range, q_range)
    devices.output = (1 if name == "sgen" else -1) * set_power(frame, np.zeros_like(on))[chosen]
    return devices


def read_sgens_as_pv(draft: Draft) -> Injections:
    """Return the sgens, and then the asymmetric sgens, as PV devices.

    An sgen's power in the file is its available power, and its rating is at least that.
    """
    sgen = draft.net["sgen"]
    (bus, on), chosen = draft.place(sgen), dispatched(draft, sgen)
    sgen.warn("not_controllable", _CONSUMING, on & ~chosen)
    output = set_power(sgen, on)
    rating = np.maximum(1e3 * sgen.numbers("sn_mva", 0.0), output.real)
    q_range = power_ranges(draft, sgen, on & chosen)[1]
    outside = (q_range[:, 0] > rating) | (q_range[:, 1] < -rating)
    sgen.refuse(on & chosen & outside, "sn_mva", "its Q limits lie outside this rating.")
    balanced = _pv(select(sgen.ids, chosen), bus[chosen], on[chosen], output[chosen], rating[chosen])
    balanced.q_range = q_range[chosen].clip(*balanced.q_range.T[..., None])

    parts = read_parts(draft, draft.net["asymmetric_sgen"])
    chosen = are_controlled(draft, parts)
    draft.net.findings.warn_rows("not_controllable", _CONSUMING, parts.ids, parts.in_service & ~chosen)
    output, rating = parts.kva[chosen], np.maximum(parts.rating, parts.kva.real)[chosen]
    uneven = _pv(select(parts.ids, chosen), parts.bus[chosen], parts.in_service[chosen], output, rating)
    return concatenate([balanced, uneven])


def _pv(ids: list[str], bus: Indices, on: Flags, output: Complexes, rating: Floats) -> Injections:
    """Return PV devices with the defaults of a snapshot, whose available power is that of `output`."""
    devices = Injections.unlimited(ids, ["pv"] * len(ids), bus)
    devices.in_service, devices.output = on, output
    devices.p_range[:, 0], devices.p_range[:, 1] = 0.0, output.real
    devices.q_range, devices.s_max = np.column_stack([-rating, rating]), np.where(rating > 1e-9, rating, 1.0)
    devices.p_cost[:, 2] = devices.q_cost[:, 2] = _CONVERTER_LOSS / devices.s_max
    devices.fair_weight[:], devices.fair_offset[:] = 1.0, _FAIR_OFFSET
    return devices


def read_xwards(draft: Draft) -> tuple[Injections, Branches]:
    """Return each extended ward as an impedance, and behind it a device that holds a voltage at zero active power."""
    xward = draft.net["xward"]
    bus, on = draft.place(xward)
    inner = draft.add_inner_buses(bus)
    draft.hold_voltage(xward, "vm_pu", inner, on)
    if not draft.follows_runpp:
        xward.warn("differs_from_runopp", "As in runpp, and unlike in runopp, vm_pu is held at the internal bus of", on)
    impedance = xward.complex("r_ohm", "x_ohm") / (1e3 * draft.buses.vn_kv[bus] ** 2)
    branches = plain_branches(xward.ids, np.column_stack([bus, inner]), on, impedance)
    return voltage_holders(xward, "vm_pu", xward.ids, inner, on, np.zeros(len(xward))), branches


def voltage_holders(frame: Frame, column: str, ids: list[str], bus: Indices, on: Flags, power: Floats) -> Injections:
    """Return devices with a fixed P and unlimited Q, for elements that hold the voltage in `column`.

    They are not sources, because the result of an infeasible problem may change a source's fixed power.
    """
    rows = Injections.unlimited(ids, ["generator"] * len(ids), bus)
    rows.in_service, rows.p_range[:] = on, power[:, None]
    rows.output, rows.vm_set = power.astype(np.complex128), _set_voltages(frame, column)
    return rows


def _set_voltages(frame: Frame, column: str) -> Floats:
    """Return the voltages that the elements hold in a power flow. One that is missing or not positive counts as 1."""
    given = np.array([to_float(cell) for cell in frame.cells(column)], np.float64)
    return np.where((given > 0) & (given < np.inf), given, 1.0)


def _rows(frame: Frame, kind: str, chosen: Flags, bus: Indices, on: Flags, p: Floats, q: Floats) -> Injections:
    ids = select(frame.ids, chosen)
    rows = Injections.unlimited(ids, [kind] * len(ids), bus[chosen])
    rows.in_service, rows.p_range, rows.q_range = on[chosen], p[chosen], q[chosen]
    return rows


def _require_limits(frame: Frame, controlled: Flags) -> None:
    """Refuse the controllable rows if the table lacks a column of P or Q limits."""
    if missing := [column for column in _POWER_LIMITS if column not in frame]:
        frame.refuse(controlled, "controllable", f"as for runopp, the table then needs {', '.join(missing)}.")


def _narrow_bands(draft: Draft, gen: Frame, bus: Indices, chosen: Flags) -> None:
    """Narrow the voltage band of each chosen gen's bus to the gen's own limits."""
    buses = draft.buses
    np.maximum.at(buses.v_min, bus[chosen], gen.numbers("min_vm_pu", 0.0)[chosen])
    np.minimum.at(buses.v_max, bus[chosen], gen.limits("max_vm_pu", np.inf)[chosen])
    empty = chosen & ((buses.v_min > buses.v_max) | (buses.v_max <= 0))[bus]
    for column in ("max_vm_pu", "min_vm_pu"):
        if column in gen:
            gen.refuse(empty, column, "together with the limits of its bus, that leaves no voltage allowed.")


def _curve_limits(draft: Draft, frame: Frame) -> Floats | float:
    """Return the Q limits that capability curves give, with NaN for an element that has no curve.

    As in `runopp`, a curve is evaluated once, at the element's p_mw. A table of points alone has no effect.
    """
    curved = frame.flags("reactive_capability_curve", False) & frame.in_service
    if frame.name not in ("gen", "sgen") or not curved.any():
        return np.nan
    name = next((name for name in _CURVE_TABLES if len(draft.net[name])), None)
    if name is None:
        message = (
            "As in pandapower, a Q curve has no effect until create_q_capability_characteristics_object is run, on"
        )
        frame.warn("ignored_limit", message, curved)
        return np.nan
    column = next((f"id_{name}" for name in _CURVE_TABLES if f"id_{name}" in frame), f"id_{name}")
    power, table = frame.numbers("p_mw", 0.0), draft.net[name]
    return np.column_stack(
        [evaluate(frame, column, power, curved, table, f"q_{end}_characteristic") for end in ("min", "max")]
    )
