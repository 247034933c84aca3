"""Converts a pandapower file to a Network as `runopp` reads it, or as `runpp` does if nothing is dispatchable."""

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.formats.pandapower.banks import read_banks
from opfd.formats.pandapower.branches import read_bus_switches, read_impedances, read_lines
from opfd.formats.pandapower.controllers import add_curves, read_controlled_sgens, read_controllers, warn_of_controllers
from opfd.formats.pandapower.costs import add_costs
from opfd.formats.pandapower.dclines import add_transfers, read_dclines
from opfd.formats.pandapower.demand import read_demand
from opfd.formats.pandapower.draft import Draft, concatenate
from opfd.formats.pandapower.injections import (
    read_ext_grids,
    read_flexible,
    read_gens,
    read_sgens_as_pv,
    read_xwards,
)
from opfd.formats.pandapower.names import read_names
from opfd.formats.pandapower.reactive_limits import let_go_of_voltages
from opfd.formats.pandapower.storage import read_stores
from opfd.formats.pandapower.transformers import read_three_winding_transformers, read_transformers
from opfd.formats.text.findings import check_counts
from opfd.grid.balanced.network import Branches, Network, compact
from opfd.grid.switching import Switchable
from opfd.grid.taps import TapChanger
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import Fault
from opfd.solver.graph import components


def read_network(draft: Draft, options: ReadOptions) -> Network:
    net = draft.net
    ext_grids, (gens, slack_gens) = read_ext_grids(draft), read_gens(draft)
    xwards, xward_branches = read_xwards(draft)
    sources = concatenate([ext_grids, slack_gens])
    sgens = read_sgens_as_pv(draft) if draft.control_sgens else read_flexible(draft, "sgen")
    flexible = [read_flexible(draft, name) for name in ("storage", "load")]
    controllers = read_controllers(draft) if options.controls == "followed" else {}
    devices = concatenate(
        [gens, sgens, read_controlled_sgens(draft, controllers), *flexible, xwards, read_dclines(draft)]
    )
    check_counts(devices=len(devices.ids) + len(sources.ids))
    devices.storage = read_stores(draft, devices)
    add_transfers(draft, devices)
    add_costs(draft, sources, devices)
    add_curves(draft, controllers, devices)
    switches, resisting = read_bus_switches(draft)
    readers = (read_lines, read_impedances, read_transformers, read_three_winding_transformers)
    branches = concatenate([*(read(draft) for read in readers), resisting, xward_branches])
    loads, couplings = read_demand(draft), switches.ends[switches.closed]
    reference_bus, reference_angle = _references(draft, np.vstack([branches.ends[branches.in_service], couplings]))
    banks, uneven_banks = read_banks(draft)
    warn_of_controllers(net["controller"], followed=options.controls == "followed")
    net.judge_the_rest()
    net.findings.raise_faults()

    transformers = int(branches.is_transformer.sum())
    network = Network(
        format="pandapower",
        network_id=net.text("name"),
        timestamp=None,
        buses=draft.buses,
        branches=branches,
        limits_current=True,
        switches=switches,
        loads=loads,
        devices=devices,
        sources=sources,
        reference_bus=reference_bus,
        reference_angle=reference_angle,
        counts={
            "buses": len(draft.buses.ids),
            "sources": len(sources.ids),
            "lines": len(branches.ids) - transformers,
            "transformers": transformers,
            "switches": len(net["switch"]),
            "shunts": sum(len(shunts.ids) for shunts in draft.details.shunts),
            "loads": len(loads.ids),
            "devices": len(devices.ids),
        },
        warnings=net.findings.warnings,
        details=draft.details,
        held_banks=banks,
        uneven_banks=uneven_banks,
        tap_changers=_placed(draft.tap_changers, branches),
        switchables=_with_rows(draft.switchables, branches),
    )
    compact(network)
    network.names = read_names(net, network)
    if draft.by_phase:  # the gens then keep their Q limits in every solve
        return network
    if draft.is_power_flow and draft.options.enforce_q_lims and not draft.control_sgens:
        let_go_of_voltages(network, net.findings)
    elif draft.follows_runpp and draft.options.enforce_q_lims and not draft.is_power_flow:
        message = "enforce_q_lims is not used, because the file has controllable elements. Each gen holds its voltage."
        net.findings.warn("ignored_option", message)
    return network


def _placed(changers: list[TapChanger], branches: Branches) -> list[TapChanger]:
    """Return the tap changers with the rows of their branches set, and in that order."""
    row_of = {branches.ids[row]: row for row in np.flatnonzero(branches.is_transformer).tolist()} if changers else {}
    return sorted((one._replace(row=row_of[one.id]) for one in changers), key=lambda one: one.row)


def _with_rows(switchables: list[Switchable], branches: Branches) -> list[Switchable]:
    """Return the switchable elements with the rows of their branches set."""
    row_of = (
        {branches.ids[row]: row for row in np.flatnonzero(~branches.is_transformer).tolist()} if switchables else {}
    )
    return [one._replace(row=row_of[one.id]) if one.table == "lines" else one for one in switchables]


def _references(draft: Draft, links: Indices) -> tuple[Indices, Floats]:
    """Return the reference buses and their angles, from the ext_grids and slack gens.

    `runpp` holds the angles of all of them, and `runopp` only that of the first bus in each island.
    """
    grid, gen = draft.net["ext_grid"], draft.net["gen"]
    (grid_bus, grid_on), (gen_bus, gen_on) = draft.place(grid), draft.place(gen)
    slack = gen_bus[gen_on & gen.flags("slack", False)]
    degrees = grid.numbers("va_degree", 0.0) * draft.options.calculate_voltage_angles
    buses, first = np.unique(np.concatenate([grid_bus[grid_on], slack]), return_index=True)
    angles = np.concatenate([degrees[grid_on], np.zeros(len(slack))])[first]
    if not len(buses):
        message = "The grid has no source: it needs an ext_grid, or a gen with slack=True, in service."
        draft.net.findings.add(Fault(pointer="/ext_grid", message=message))
        return buses, angles
    differs = grid_on & (angles[np.searchsorted(buses, grid_bus).clip(max=len(buses) - 1)] != degrees)
    grid.refuse(differs, "va_degree", "another ext_grid holds its bus at another angle.")
    further = np.ones(len(buses), np.bool_)
    further[np.unique(components(len(draft.buses.vn_kv), links)[buses], return_index=True)[1]] = False
    message = "As in runopp, an island has one angle reference, so the angle is free at bus"
    if draft.by_phase:
        message = "As in runpp_3ph, every ext_grid holds its angle, so the angle is held also at bus"
    elif draft.is_power_flow:
        message = "No ext_grid has a cost, so as in runpp none is dispatched, and the angle is held also at bus"
    elif draft.follows_runpp:
        message = "As in runpp, every slack holds its angle, so the angle is held also at bus"
    draft.net.findings.warn_rows("several_references", message, [draft.buses.ids[bus] for bus in buses], further)
    draft.details.slack = buses, np.radians(angles)
    kept = ~further | draft.is_power_flow
    return buses[kept], np.radians(angles[kept])
