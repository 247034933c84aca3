"""The buses and switches of an imported grid, whether its voltage levels are bus-breaker or node-breaker."""

from collections import defaultdict

import numpy as np

from opfd.arrays import Floats
from opfd.formats.powsybl.draft import Draft
from opfd.formats.powsybl.importer import Row
from opfd.formats.powsybl.locations import node_positions
from opfd.formats.text.findings import check_counts
from opfd.grid.balanced.network import Buses, Switches
from opfd.solver.graph import components

_USUAL_BAND = (0.9, 1.1)
_OF_TERMINAL = "CGMES.isCreatedForDisconnectedTerminal"  # marks a switch that PowSyBl has made up


def read_topology(draft: Draft) -> tuple[Switches, list[Row]]:
    """Add the file's own buses to the draft. Return the switches, and the row of each."""
    imported = draft.imported
    levels = {level["id"]: level for level in imported.table("voltage_levels")}
    for bus in imported.table("bus_breaker_view_buses"):
        if (level := levels[bus["voltage_level_id"]])["topology_kind"] == "BUS_BREAKER":
            draft.bus_at[bus["id"]] = draft.add_bus(bus, level["nominal_v"], level)
        if bus["fictitious_p0"] or bus["fictitious_q0"]:
            draft.refuse("bus", bus, "has a fictitious injection. Make it a load")
    switches, stand_ins, busbars = list[Row](), defaultdict[str, list[Row]](list), defaultdict(list)
    for switch in imported.table("switches"):
        is_stand_in = imported.kind.name == "cgmes" and switch.get(_OF_TERMINAL) and switch["node1"] >= 0
        (stand_ins[switch["voltage_level_id"]] if is_stand_in else switches).append(switch)
    for busbar in imported.table("busbar_sections"):
        busbars[busbar["voltage_level_id"]].append(busbar)
    for key, level in levels.items():
        if level["topology_kind"] == "NODE_BREAKER":
            _add_nodes(draft, level, busbars[key], stand_ins[key])
    _add_boundary_nodes(draft)
    check_counts(buses=len(draft.buses))
    return _switches(draft, switches)


def _add_nodes(draft: Draft, level: Row, busbars: list[Row], stand_ins: list[Row]) -> None:
    """Add a bus for each group of a level's nodes that are joined without a switch. Its busbar gives it its id.

    `stand_ins` are the switches that stand for disconnected terminals. They join their nodes as well.
    """
    topology = draft.imported.network.get_node_breaker_topology(level["id"])
    nodes = np.sort(topology.nodes.index.to_numpy(np.int64))
    wires = nodes.searchsorted(topology.internal_connections.to_numpy(np.int64).reshape(-1, 2))
    gaps = nodes.searchsorted(np.array([(one["node1"], one["node2"]) for one in stand_ins], np.int64).reshape(-1, 2))
    wired, joined = (components(len(nodes), np.vstack(pairs).copy()) for pairs in ([wires], [wires, gaps]))
    at = nodes.searchsorted([busbar["node"] for busbar in busbars])
    busbar_of = dict(zip(joined[at].tolist()[::-1], busbars[::-1], strict=True))
    is_cut_off = np.isin(wired, wired[gaps]) & ~np.isin(wired, wired[at])
    bus_of: dict[int, int] = {}
    for node, group, cut_off in zip(nodes.tolist(), joined.tolist(), is_cut_off.tolist(), strict=True):
        if group not in bus_of:
            row = busbar_of.get(group) or {"id": f"{level['id']} node {node}"}
            bus_of[group] = draft.add_bus(row, level["nominal_v"], level)
        draft.bus_at[level["id"], node] = bus_of[group]
        if cut_off:
            draft.disconnected.add((level["id"], node))


def _add_boundary_nodes(draft: Draft) -> None:
    """Add a bus at the far end of each boundary line. The two halves of a tie line share theirs."""
    of_tie: dict[str, int] = {}
    taken = {bus.id for bus in draft.buses}
    for line in draft.imported.table("boundary_lines"):
        tie = line["tie_line_id"] or line["id"]
        if tie not in of_tie:
            key = line.get("CGMES.ConnectivityNode_Boundary") or line.get("CGMES.TopologicalNode_Boundary")
            key = next(one for one in (key, line["pairing_key"], f"{tie} boundary") if one and one not in taken)
            taken.add(key)
            kv = draft.buses[draft.place(line)[0]].kv
            of_tie[tie] = draft.add_bus({"id": key, "name": line["pairing_key"]}, kv, {})
        draft.boundary[line["id"]] = of_tie[tie]


def _switches(draft: Draft, rows: list[Row]) -> tuple[Switches, list[Row]]:
    kept, ends, closed = [], [], []
    for row in rows:
        (near, near_on), (far, far_on) = draft.place(row, 1), draft.place(row, 2)
        if near != far:
            kept.append(row | {"is_usable": near_on and far_on})
            ends.append((near, far))
            closed.append(near_on and far_on and not row["open"])
    ids = [draft.named("switches", row) for row in kept]
    return Switches(ids, np.array(ends, np.int64).reshape(-1, 2), np.array(closed, np.bool_)), kept


def bus_table(draft: Draft) -> Buses:
    """Return the draft's buses with their bands and coordinates, but with no load, shunt or held voltage yet."""
    count, (v_min, v_max), (x, y) = len(draft.buses), _bands(draft).T, _coordinates(draft).T
    return Buses(
        ids=[bus.id for bus in draft.buses if bus.id is not None],
        vn_kv=np.array([bus.kv for bus in draft.buses]),
        v_min=v_min,
        v_max=v_max,
        v_held=np.full(count, np.nan),
        load=np.zeros(count, complex),
        shunt=np.zeros(count, complex),
        x=x,
        y=y,
    )


def _bands(draft: Draft) -> Floats:
    """Return each bus's band. A limit that its voltage level does not set comes from the options."""
    usual, bands = draft.options.band_or(*_USUAL_BAND), []
    for bus in draft.buses:
        own = (bus.level.get(f"{end}_voltage_limit", np.nan) / bus.kv for end in ("low", "high"))
        low, high = (limit if limit > 0 else default for limit, default in zip(own, usual, strict=True))
        if low > high and bus.level:
            draft.refuse("voltage level", bus.level, f"has an empty voltage band, from {low:.4g} to {high:.4g} pu")
        bands.append((0.0, np.inf) if bus.id is None else (low, high))
    return np.array(bands)


def _coordinates(draft: Draft) -> Floats:
    """Return each bus's x and y: those of its substation, or else of the end of a line's route."""
    imported, places = draft.imported, np.full((len(draft.buses), 2), np.nan)
    routes = defaultdict(list)
    for point in sorted(imported.extension("linePosition"), key=lambda point: point["num"]):
        routes[point["id"]].append((point["longitude"], point["latitude"]))
    for line in imported.table("lines") if routes else ():
        if route := routes.get(line["id"]):
            places[draft.place(line, 1)[0]], places[draft.place(line, 2)[0]] = route[0], route[-1]
    stations = {one["id"]: (one["longitude"], one["latitude"]) for one in imported.extension("substationPosition")}
    nodes = node_positions(imported.inventory)
    for row, bus in enumerate(draft.buses):
        places[row] = nodes.get(bus.id or "") or stations.get(bus.level.get("substation_id"), places[row])
    return places
