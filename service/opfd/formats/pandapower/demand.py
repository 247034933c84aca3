"""What a pandapower file consumes or injects without control: loads, motors, wards, shunts and fixed generation."""

import numpy as np

from opfd.arrays import Complexes, Flags
from opfd.formats.pandapower.asymmetric import TABLES, are_controlled, read_parts
from opfd.formats.pandapower.draft import Draft, look_up, select
from opfd.formats.pandapower.frame import Frame
from opfd.formats.pandapower.injections import dispatched, power_ranges, set_power
from opfd.grid.injections import Demand


def read_demand(draft: Draft) -> Demand:
    """List the loads and shunts, sum them by bus, and return the loads."""
    net = draft.net
    _loads(draft, net["load"])
    _fixed_sgens(draft, net["sgen"])
    fixed = ~dispatched(draft, net["storage"])
    _add(draft, draft.loads, net["storage"], set_power(net["storage"], fixed), fixed)
    _add(draft, draft.loads, net["motor"], _motor_power(net["motor"]))
    for ward in (net["ward"], net["xward"]):
        _add(draft, draft.loads, ward, _kva(ward, "ps_mw", "qs_mvar"))
        _add(draft, draft.details.shunts, ward, _kva(ward, "pz_mw", "qz_mvar"))
    drawing, sgens = (read_parts(draft, net[name]) for name in TABLES)
    draft.loads.append(Demand(drawing.ids, drawing.bus, drawing.in_service, drawing.kva))
    fixed = ~are_controlled(draft, sgens)
    draft.loads.append(Demand(select(sgens.ids, fixed), sgens.bus[fixed], sgens.in_service[fixed], -sgens.kva[fixed]))
    _add(draft, draft.details.shunts, net["shunt"], _shunt_power(draft, net["shunt"]))

    loads, count = Demand.joined(draft.loads), len(draft.buses.load)
    draft.buses.load, draft.buses.shunt = loads.by_bus(count), Demand.joined(draft.details.shunts).by_bus(count).conj()
    return loads


def _add(draft: Draft, to: list[Demand], frame: Frame, power: Complexes, chosen: Flags | None = None) -> None:
    """Append the `chosen` rows of a table, or all of them, to `to` as a demand with this power."""
    bus, on = draft.place(frame)
    rows = np.ones(len(frame), np.bool_) if chosen is None else chosen
    to.append(Demand(select(frame.ids, rows), bus[rows], on[rows], power[rows]))


def _kva(frame: Frame, p_column: str, q_column: str) -> Complexes:
    return 1e3 * frame.complex(p_column, q_column)


def _loads(draft: Draft, load: Frame) -> None:
    """Add the fixed loads. The share of a load that varies with the voltage becomes a shunt."""
    fixed = ~dispatched(draft, load)
    power = set_power(load, fixed)
    impedance, current = _share(load, "z"), _share(load, "i")
    varies = (impedance != 0) | (current != 0)
    if draft.by_phase or not draft.options.voltage_depend_loads:
        origin = "As in runpp_3ph" if draft.by_phase else draft.options.origin
        load.warn("constant_power", f"{origin}, the power does not vary with the voltage for", varies)
    elif varies.any():
        # V ≈ (1 + V²) / 2, with an error of (V − 1)² / 2.
        message = "The constant-current share is taken as half constant power, half constant impedance, for"
        load.warn("constant_current", message, current != 0)
        share = impedance + current / 2
        as_shunt: Complexes = np.asarray(power.real * share.real + 1j * power.imag * share.imag)
        _add(draft, draft.details.shunts, load, as_shunt, fixed & varies)
        power = power - as_shunt
    _add(draft, draft.loads, load, power, fixed)


def _share(load: Frame, kind: str) -> Complexes:
    """Return the constant-impedance ("z") or constant-current ("i") share of P (real) and of Q (imaginary).

    Before pandapower 3.1, one column served both.
    """
    parts = ("_p", "_q") if f"const_{kind}_p_percent" in load else ("", "")
    return load.complex(f"const_{kind}{parts[0]}_percent", f"const_{kind}{parts[1]}_percent", 0.0) / 100


def _fixed_sgens(draft: Draft, sgen: Frame) -> None:
    """Add the sgens that are not dispatched, as negative loads."""
    fixed = ~dispatched(draft, sgen) & ~draft.following
    power = set_power(sgen, fixed)
    if draft.options.enforce_p_lims or draft.options.enforce_q_lims:
        # `runopp` cuts even a fixed sgen to its limits, before scaling.
        p_range, q_range = power_ranges(draft, sgen, fixed)
        asked = 1e3 * sgen.complex("p_mw", "q_mvar", 0.0)
        active = asked.real.clip(*p_range.T) if draft.options.enforce_p_lims else asked.real
        cut: Complexes = active + 1j * (asked.imag.clip(*q_range.T) if draft.options.enforce_q_lims else asked.imag)
        sgen.warn("cut_to_limits", f"{draft.options.origin}, the power is cut to the limits of", fixed & (cut != asked))
        power = cut * sgen.numbers("scaling", 1.0)
    _add(draft, draft.loads, sgen, -power, fixed)


def _motor_power(motor: Frame) -> Complexes:
    shaft = 1e3 * motor.numbers("pn_mech_mw") * motor.numbers("loading_percent", 100.0) * motor.numbers("scaling", 1.0)
    active, cos_phi = (
        shaft / motor.numbers("efficiency_percent", 100.0, positive=True),
        motor.numbers("cos_phi", positive=True),
    )
    motor.refuse(cos_phi > 1, "cos_phi", "it cannot be above 1.")
    power: Complexes = active + 1j * np.abs(active) * np.tan(np.arccos(cos_phi.clip(max=1)))
    return power


def _shunt_power(draft: Draft, shunt: Frame) -> Complexes:
    """Return the kVA that each shunt draws at its present step and at the nominal voltage of its bus."""
    power = _kva(shunt, "p_mw", "q_mvar") * shunt.numbers("step", 1.0)
    table, rows = look_up(draft, shunt, "step", "step")
    if (rows >= 0).any():
        power = np.where(rows >= 0, _kva(table, "p_mw", "q_mvar")[rows], power)
    level = draft.buses.vn_kv[draft.place(shunt)[0]]
    return power * (level / shunt.numbers("vn_kv", level, positive=True)) ** 2
