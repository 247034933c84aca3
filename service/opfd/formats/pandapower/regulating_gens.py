"""The gens that hold a voltage in a solve by phase, where they are loads whose reactive power follows the voltage."""

import numpy as np

from opfd.formats.pandapower.draft import Draft
from opfd.grid.balanced.network import Network
from opfd.grid.default_outputs import default_outputs
from opfd.grid.model import Change
from opfd.grid.unbalanced.case import FeederCase
from opfd.grid.unbalanced.feeder import Feeder, VoltageControl
from opfd.solver.graph import components
from opfd.solver.problem import HIGH, LOW


def add_voltage_controls(draft: Draft, network: Network, feeder: Feeder) -> None:
    """Let the gens hold their voltages, and give them the reactive power that this takes at the file's own outputs.

    A gen does not regulate at a bus that an ext_grid holds, at a dead bus, or if its Q limits leave it no range.
    """
    gens = draft.regulating
    if not gens.in_service.any():
        return
    assert gens.vm_set is not None
    q_range = gens.q_range.copy()
    if draft.follows_runpp and not draft.options.enforce_q_lims:
        q_range[:] = (-np.inf, np.inf)
    kva, busbar = network.loads.power, components(len(network.buses.vn_kv), network.couplings)
    kva.imag[: len(q_range)] = -np.clip(0.0, q_range[:, LOW], q_range[:, HIGH])
    case = FeederCase.of(feeder.changed(Change(load_kva=kva)))
    regulates = gens.in_service & case.energised_buses()[gens.bus] & (q_range[:, LOW] < q_range[:, HIGH])
    regulates &= ~np.isin(busbar[gens.bus], busbar[network.reference_bus])
    for row in np.flatnonzero(regulates).tolist():
        target = gens.vm_set.item(row) * feeder.loads[row].at.kv
        feeder.voltage_controls.append(VoltageControl(row, target, tuple(q_range[row].tolist())))
    if regulates.any():
        if settled := case.with_settled_generators(default_outputs(feeder.devices), None):
            kva[:] = settled.load_kva
        else:
            message = "No reactive power was found at which these hold their voltage at the file's own operating point"
            draft.net.findings.warn_rows("regulators_unsettled", message, gens.ids, regulates)
    for load, power in zip(feeder.loads, kva.tolist(), strict=True):
        load.kva = power
