"""Converts a MATPOWER case to a Network, with the meaning that `runopf` gives it."""

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.formats.matpower.case import Case, CaseTable
from opfd.formats.matpower.generators import read_generators
from opfd.formats.text.findings import LARGEST
from opfd.grid.balanced.branches import turn_round, without_traces
from opfd.grid.balanced.conversion_details import Details
from opfd.grid.balanced.network import Branches, Buses, Network, Switches
from opfd.grid.injections import Demand, Injections
from opfd.grid.switching import Switchable
from opfd.schemas.problem import Fault
from opfd.solver.graph import components

_PV, _REFERENCE, _ISOLATED = 2, 3, 4
_UNLIMITED_MVA = 1e10
_LEAST_TAP = 1e-6


@np.errstate(all="ignore")
def network_from_case(case: Case, optimises_switches: bool = False) -> Network:
    buses = _buses(case.bus)
    connected = case.bus["BUS_TYPE"] != _ISOLATED
    branches = _branches(case, buses, connected)
    at = _bus_rows(case, case.gen, "GEN_BUS")
    devices = read_generators(case, at, connected[at])
    if not devices.in_service.any():
        case.findings.add(Fault(pointer="/gen", message="No generator is in service on a connected bus."))
    case.findings.raise_faults()
    island = components(len(case.bus), branches.ends[branches.in_service])
    reference = _references(case, island, devices)
    slack = _slack_buses(case, island, devices)
    regulates = (case.bus["BUS_TYPE"][at] == _PV) | np.isin(at, slack)
    set_voltage = case.gen.finite("VG")
    devices.vm_set = np.where(regulates, np.where(set_voltage > 0, set_voltage, 1.0), np.nan)
    transformers = int(branches.is_transformer.sum())
    return Network(
        format="matpower",
        network_id=case.name,
        timestamp=None,
        buses=buses,
        branches=branches,
        limits_current=False,
        switches=Switches([], np.zeros((0, 2), np.int64), np.zeros(0, np.bool_)),
        loads=_demand(buses, buses.load),
        devices=devices,
        sources=Injections.unlimited([], [], np.zeros(0, np.int64)),
        reference_bus=reference,
        reference_angle=np.radians(case.bus["VA"][reference]),
        counts={
            "buses": len(case.bus),
            "lines": len(case.branch) - transformers,
            "transformers": transformers,
            "shunts": int(np.count_nonzero(buses.shunt)),
            "loads": int(np.count_nonzero(buses.load)),
            "devices": len(case.gen),
        },
        warnings=case.findings.warnings,
        details=_details(case, buses, slack),
        switchables=_switchables(case, branches, connected) if optimises_switches else [],
    )


def _switchables(case: Case, branches: Branches, connected: Flags) -> list[Switchable]:
    """Return every line as switchable. A case can open a line only by its status, so one with status 0 is a tie."""
    is_line = ~branches.is_transformer & connected[branches.ends].all(axis=1)
    case.branch.require_numbers(is_line, "BR_R BR_X BR_B", limits="RATE_A")
    case.findings.raise_faults()
    ends, closed = branches.ends.tolist(), branches.in_service.tolist()
    return [
        Switchable("lines", branches.ids[row], row, tuple(ends[row]), closed[row], opens_at=None)
        for row in np.flatnonzero(is_line).tolist()
    ]


def _details(case: Case, buses: Buses, slack: Indices) -> Details:
    """Return what the optimisation does not need: the shunts, the voltage setpoints and the slack buses."""
    voltages = dict(zip(case.gen.ids, case.gen.finite("VG").tolist(), strict=True))
    angles = np.radians(case.bus["VA"][slack])
    return Details(shunts=[_demand(buses, buses.shunt.conj())], set_voltage=voltages, slack=(slack, angles))


def _demand(buses: Buses, power: Complexes) -> Demand:
    rows = np.flatnonzero(power)
    return Demand(buses.ids_of(rows.tolist()), rows, np.ones(len(rows), np.bool_), power[rows])


def _buses(bus: CaseTable) -> Buses:
    number, count = bus["BUS_I"], len(bus)
    whole = (number >= 0) & (number < LARGEST) & (number == np.floor(number))
    bus.refuse(~whole, "BUS_I", "a bus number is a whole number, and not negative.")
    repeated = np.ones(count, np.bool_)
    repeated[np.unique(number, return_index=True)[1]] = False
    bus.refuse(whole & repeated, "BUS_I", "an earlier row has this number too.")
    bus.refuse(
        ~np.isin(bus["BUS_TYPE"], (1, 2, 3, 4)), "BUS_TYPE", "use 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated)."
    )
    used = bus["BUS_TYPE"] != _ISOLATED
    bus.require_numbers(used, "PD QD GS BS VA BASE_KV VMIN", limits="VMAX")
    bus.refuse(used & (bus["VMAX"] <= 0), "VMAX", "it must be above 0.")
    bus.refuse(used & (bus["VMAX"] > 0) & (bus["VMIN"] > bus["VMAX"]), "VMIN", "that is above VMAX, the column before.")
    return Buses(
        ids=bus.ids,
        vn_kv=np.where((bus["BASE_KV"] > 1 / LARGEST) & (bus["BASE_KV"] < LARGEST), bus["BASE_KV"], np.nan),
        v_min=np.where(used, np.maximum(bus["VMIN"], 0), 0.0),
        v_max=np.where(used, bus["VMAX"], np.inf),
        v_held=np.full(count, np.nan),
        load=np.where(used, 1e3 * (bus["PD"] + 1j * bus["QD"]), 0),
        shunt=np.where(used, 1e3 * (bus["GS"] + 1j * bus["BS"]), 0),
        x=np.full(count, np.nan),
        y=np.full(count, np.nan),
    )


def _bus_rows(case: Case, table: CaseTable, column: str) -> Indices:
    """Return the row of the bus that each entry of a column names, and refuse unknown bus numbers."""
    numbers = case.bus["BUS_I"]
    order = np.argsort(numbers)
    rows: Indices = order[np.searchsorted(numbers[order], table[column]).clip(max=len(order) - 1)]
    table.refuse(numbers[rows] != table[column], column, "there is no such bus.")
    return rows


def _branches(case: Case, buses: Buses, connected: Flags) -> Branches:
    branch, base_kva = case.branch, 1e3 * case.base_mva
    ends = np.column_stack([_bus_rows(case, branch, "F_BUS"), _bus_rows(case, branch, "T_BUS")])
    on = (branch["BR_STATUS"] != 0) & connected[ends].all(axis=1)
    impedance = without_traces((branch.finite("BR_R") + 1j * branch.finite("BR_X")) / base_kva)
    charging = 0.5j * base_kva * branch.finite("BR_B")
    tap = branch.finite("TAP")
    ratio = np.where(np.abs(tap) < _LEAST_TAP, 1.0, tap) * np.exp(1j * np.radians(branch.finite("SHIFT")))
    angle_limit = _angle_limits(branch, on)

    branch.require_numbers(on, "BR_STATUS BR_R BR_X BR_B TAP SHIFT", limits="RATE_A ANGMIN ANGMAX")
    branch.refuse(on & (tap != 0) & (np.abs(tap) < _LEAST_TAP), "TAP", "a ratio is near 1, or 0 for a line.")
    branch.refuse(on & (impedance == 0) & (ratio != 1), "BR_X", "a branch with a tap or a shift needs an impedance.")
    crossed = (angle_limit[:, 0] > angle_limit[:, 1]) | (angle_limit[:, 0] > LARGEST) | (angle_limit[:, 1] < -LARGEST)
    branch.refuse(crossed, "ANGMIN", "the range from it up to ANGMAX is empty.")

    rated = (branch["RATE_A"] != 0) & (branch["RATE_A"] < _UNLIMITED_MVA)
    limit = np.where(rated, 1e3 * np.abs(branch["RATE_A"]), np.inf)
    from_kv, to_kv = buses.vn_kv[ends].T
    branches = Branches(
        ids=branch.ids,
        is_transformer=(branch["TAP"] != 0) | (branch["SHIFT"] != 0) | (from_kv < to_kv) | (from_kv > to_kv),
        in_service=on,
        ends=ends,
        impedance=np.column_stack([impedance, impedance]),
        shunt=np.column_stack([charging, charging]),
        ratio=ratio,
        limit=np.column_stack([limit, limit]),
        rating=np.column_stack([limit, limit]),
        angle_limit=angle_limit,
    )
    turn_round(branches, from_kv < to_kv)
    return branches


def _angle_limits(branch: CaseTable, on: Flags) -> Floats:
    """Return the angle limits in radians. Two zeros or ±360° mean no limit, but a single zero is a limit."""
    low, high = branch["ANGMIN"], branch["ANGMAX"]
    limited = on & ((low != 0) | (high != 0)) & ((low > -360) | (high < 360))
    low, high = np.where(limited & (low >= -360), low, -np.inf), np.where(limited & (high <= 360), high, np.inf)
    return np.radians(np.column_stack([low, high]))


def _slack_buses(case: Case, island: Indices, devices: Injections) -> Indices:
    """Return the buses that take the balance in `runpf`, which are the reference buses that have a generator.

    An island without one gets its first PV bus with a generator, or else its first bus with a generator.
    """
    fed = np.unique(devices.bus[devices.in_service])
    kind = case.bus["BUS_TYPE"][fed]
    by_kind = fed[np.argsort(-kind, kind="stable")]
    return np.union1d(fed[kind == _REFERENCE], by_kind[np.unique(island[by_kind], return_index=True)[1]])


def _references(case: Case, island: Indices, devices: Injections) -> Indices:
    """Return the reference buses of the islands that have a generator.

    An island without a reference bus gets the bus of its largest generator.
    """
    bus, running = case.bus, np.flatnonzero(devices.in_service)
    by_size = devices.bus[running[np.argsort(-devices.p_range[running, 1], kind="stable")]]
    live, first = np.unique(island[by_size], return_index=True)
    given = (bus["BUS_TYPE"] == _REFERENCE) & np.isin(island, live)
    references = np.bincount(island[given], minlength=len(bus))
    chosen = np.zeros(len(bus), np.bool_)
    chosen[by_size[first[references[live] == 0]]] = True
    warn = case.findings.warn_rows
    warn("reference_chosen", "An island has no reference bus, so the angle is held at bus", bus.ids, chosen)
    several = given & (references[island] > 1)
    warn("several_references", "One island has several reference buses, and each holds its angle", bus.ids, several)
    return np.flatnonzero(given | chosen)
