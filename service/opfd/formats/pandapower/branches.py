"""The lines, impedances and switches of a pandapower file, and what every kind of branch shares."""

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.formats.pandapower.draft import Draft, select
from opfd.formats.pandapower.frame import Frame
from opfd.grid.balanced.branches import without_traces
from opfd.grid.balanced.network import Branches, Switches
from opfd.grid.switching import Switchable
from opfd.solver.problem import FROM, TO

_SWITCH_KINDS = {"line": "l", "trafo": "t", "trafo3w": "t3"}
_USUAL_ALPHA, _NAMEPLATE_CELSIUS = 4e-3, 20
_UNLIMITED_KVA = 1e13


def plain_branches(ids: list[str], ends: Indices, in_service: Flags, impedance: Complexes) -> Branches:
    """Return branches with only a series impedance and no limits. The caller fills in the rest."""
    count, impedance = len(ids), without_traces(impedance)
    return Branches(
        ids=ids,
        is_transformer=np.zeros(count, np.bool_),
        in_service=in_service.copy(),
        ends=ends,
        impedance=np.column_stack([impedance, impedance]),
        shunt=np.zeros((count, 2), complex),
        ratio=np.ones(count, complex),
        limit=np.full((count, 2), np.inf),
        rating=np.full((count, 2), np.inf),
        angle_limit=np.full((count, 2), (-np.inf, np.inf)),
    )


def terminals(draft: Draft, frame: Frame, *columns: str) -> tuple[Indices, Flags]:
    """Return the buses in these columns, and for each whether both it and the element are in service."""
    rows, live = zip(*(draft.place(frame, column) for column in columns), strict=True)
    return np.column_stack(rows), np.column_stack(live)


def open_ends(draft: Draft, frame: Frame, ends: Indices) -> Flags:
    """Return which ends of these lines or transformers are behind an open switch."""
    return _ends_at(draft, frame, ends, ~draft.net["switch"].flags("closed", True))


def _ends_at(draft: Draft, frame: Frame, ends: Indices, switches: Flags) -> Flags:
    """Return which ends of these lines or transformers have one of these switches."""
    switch = draft.net["switch"]
    opened = (_switch_kinds(switch) == _SWITCH_KINDS[frame.name]) & switches
    element, (bus, _) = switch.rows_in(frame, "element", opened), draft.place(switch)
    rows = np.flatnonzero(opened & (element >= 0))
    at_end = ends[element[rows]] == bus[rows, None]
    astray = np.zeros(len(switch), np.bool_)
    astray[rows] = ~at_end.any(axis=1) & frame.in_service[element[rows]]
    switch.refuse(astray, "bus", f"its {frame.name} does not end there.")
    is_open = np.zeros(ends.shape, np.bool_)
    np.logical_or.at(is_open, element[rows], at_end & (at_end.cumsum(axis=1) == 1))
    return is_open


def cut_loose(draft: Draft, branches: Branches, is_open: Flags, is_dead: Flags | bool = False) -> None:
    """Move each end that is open, or at a bus out of service, to a new bus, so that the branch is still charged."""
    if draft.options.neglect_open_switch_branches:
        branches.in_service &= ~is_open.any(axis=1)
    is_open = is_open | is_dead
    branches.in_service &= ~is_open.all(axis=1)
    loose = is_open & branches.in_service[:, None]
    branches.ends[loose] = draft.add_inner_buses(branches.ends[loose])


def loading_limit(draft: Draft, frame: Frame, rating: Floats) -> Floats:
    """Return the loading limit at both ends, in kVA. As in `runopp`, a limit of 0 means no limit."""
    percent = frame.limits("max_loading_percent", 100.0 if draft.control_sgens else np.inf)
    frame.refuse(percent < 0, "max_loading_percent", "it cannot be negative.")
    message = "These branches have no max_loading_percent, so a result may load them above their rating"
    frame.warn("limit_not_set", message, np.isin(percent, (0, np.inf)) & (rating < _UNLIMITED_KVA))
    limit = percent / 100 * rating
    return np.repeat(np.where((limit > 0) & (limit < _UNLIMITED_KVA), limit, np.inf)[:, None], 2, axis=1)


def read_lines(draft: Draft) -> Branches:
    line = draft.net["line"]
    ends, live = terminals(draft, line, "from_bus", "to_bus")
    kv = draft.buses.vn_kv[ends[:, 0]]
    base_ohm = 1e3 * kv**2
    length, parallel = line.numbers("length_km"), line.numbers("parallel", 1.0, positive=True)
    line.refuse(length < 0, "length_km", "it cannot be negative.")
    ohm = line.complex("r_ohm_per_km", "x_ohm_per_km") * length / parallel
    ohm.real *= _heating(draft, line)
    susceptance = 2 * np.pi * draft.net.frequency() * 1e-9 * line.numbers("c_nf_per_km")
    siemens = (1e-6 * line.numbers("g_us_per_km", 0.0) + 1j * susceptance) * length * parallel
    ampacity = line.limits("max_i_ka", np.inf) * line.numbers("df", 1.0) * parallel
    line.refuse(ampacity < 0, "max_i_ka", "times df, it cannot be negative.")
    rating = np.where(ampacity > 0, 1e3 * np.sqrt(3) * kv * ampacity, np.inf)

    lines = plain_branches([str(number) for number in line.index], ends, line.in_service, ohm / base_ohm)
    lines.shunt[:] = (siemens * base_ohm / 2)[:, None]
    lines.rating[:] = rating[:, None]
    lines.limit = loading_limit(draft, line, rating)
    is_open = open_ends(draft, line, ends)
    if draft.optimises_switches:
        has_switch = _ends_at(draft, line, ends, np.ones(len(draft.net["switch"]), np.bool_))
        for row in np.flatnonzero(has_switch.any(axis=1) & live.all(axis=1)).tolist():
            at = None if draft.options.neglect_open_switch_branches else TO if has_switch[row, TO] else FROM
            pair, is_closed = (ends.item(row, FROM), ends.item(row, TO)), not is_open[row].any()
            draft.switchables.append(Switchable("lines", lines.ids[row], row, pair, is_closed, opens_at=at))
    cut_loose(draft, lines, is_open, ~live)
    return lines


def _heating(draft: Draft, line: Frame) -> Floats | float:
    """Return the factor by which each line's temperature changes its resistance."""
    if not draft.options.consider_line_temperature:
        return 1.0
    alpha = line.numbers("alpha", 0.0 if "alpha" in line else _USUAL_ALPHA)
    return 1 + alpha * (line.numbers("temperature_degree_celsius") - _NAMEPLATE_CELSIUS)


def read_impedances(draft: Draft) -> Branches:
    frame = draft.net["impedance"]
    ends, live = terminals(draft, frame, "from_bus", "to_bus")
    kva = 1e3 * frame.numbers("sn_mva", positive=True)[:, None]
    series = np.column_stack([frame.complex(f"r{way}_pu", f"x{way}_pu") for way in ("ft", "tf")])
    shunt = [frame.complex(f"g{end}_pu", f"b{end}_pu", 0.0) for end in "ft"]
    frame.refuse((series[:, 0] == 0) != (series[:, 1] == 0), "xtf_pu", "the impedance is zero in one direction only.")
    branches = plain_branches(frame.ids, ends, live[:, 0] & live[:, 1], series[:, 0])
    branches.impedance, branches.shunt = series / kva, np.column_stack(shunt) * kva
    branches.rating[:] = kva
    if not draft.is_power_flow:
        message = "Unlike in runopp, sn_mva does not limit the current of"
        frame.warn("differs_from_runopp", message, branches.in_service)
    return branches


def read_bus_switches(draft: Draft) -> tuple[Switches, Branches]:
    """Read the switches between buses. Those with an impedance become branches."""
    switch, bus = draft.net["switch"], draft.net["bus"]
    closed, between_buses = switch.flags("closed", True), _switch_kinds(switch) == "b"
    (near, live), far = draft.place(switch), switch.rows_in(bus, "element", between_buses)
    ends = np.column_stack([near, far])
    joins = between_buses & live & (far >= 0) & bus.in_service[far] & (near != far)
    ohm = switch.numbers("z_ohm", 0.0)
    message = "As in pandapower, z_ohm counts only for a switch between two buses, so it is ignored for"
    switch.warn("ignored_column", message, ~between_buses & closed & (ohm > 0))
    resists = joins & (ohm > 0)
    kv = draft.buses.vn_kv[near[resists]]
    direction = draft.options.switch_rx_ratio + 1j
    impedance = ohm[resists] * direction / abs(direction) / (1e3 * kv**2)
    branches = plain_branches(select(switch.ids, resists), ends[resists], (joins & closed)[resists], impedance)
    plain = joins & ~resists
    for table, rows in (("switches", plain), ("lines", resists)) if draft.optimises_switches else ():
        each = zip(select(switch.ids, rows), map(tuple, ends[rows].tolist()), closed[rows].tolist(), strict=True)
        draft.switchables += [
            Switchable(table, name, row, pair, is_closed, opens_at=None)
            for row, (name, pair, is_closed) in enumerate(each)
        ]
    return Switches(select(switch.ids, plain), ends[plain], closed[plain]), branches


def _switch_kinds(switch: Frame) -> np.typing.NDArray[np.str_]:
    return switch.choices("et", ("b", *_SWITCH_KINDS.values()))
