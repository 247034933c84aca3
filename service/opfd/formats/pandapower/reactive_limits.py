"""`enforce_q_lims`: in a power flow, a device that cannot hold its voltage within its Q limits stays at the limit."""

from dataclasses import replace

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.formats.text.findings import Findings
from opfd.grid.balanced.case import NetworkCase
from opfd.grid.balanced.network import Network
from opfd.grid.balanced.topology import find_topology
from opfd.grid.solver_units import DEAD
from opfd.solver import driver
from opfd.solver.power_flow import flow_at
from opfd.solver.problem import HIGH, LOW, Q

MAX_ROUNDS = 20

_ROUNDING_KVAR = 1e-4


def let_go_of_voltages(network: Network, findings: Findings) -> None:
    """Switch the devices that exceed a Q limit from holding their voltage to holding that limit (PV to PQ).

    As in `runpp`, this goes in rounds, and a device never switches back. At the start every device holds a voltage, and
    the devices at one node act as one.
    """
    devices, topology = network.devices, find_topology(network, None)
    node = topology.node[devices.bus]
    live = devices.in_service & (node != DEAD)
    can_let_go = live & ~np.isin(node, topology.node[network.reference_bus])
    holds = can_let_go.copy()

    def by_node(values: Floats) -> Floats:
        return np.asarray(np.bincount(node[live], values[live], topology.node_count)[node], float)

    least, most = by_node(devices.q_range[:, LOW]) - _ROUNDING_KVAR, by_node(devices.q_range[:, HIGH]) + _ROUNDING_KVAR
    for _ in range(MAX_ROUNDS):
        needed = _needed_to_hold(network, holds)
        if needed is None:
            break
        under, over = holds & (by_node(needed) < least), holds & (by_node(needed) > most)
        if not (under | over).any():
            break
        devices.q_range[under, HIGH], devices.q_range[over, LOW] = (
            devices.q_range[under, LOW],
            devices.q_range[over, HIGH],
        )
        network.buses.v_held[np.isin(topology.node, node[under | over])] = np.nan
        holds &= ~(under | over)
        if devices.output is not None and devices.vm_set is not None:
            devices.output.imag[under | over], devices.vm_set[under | over] = devices.q_range[under | over, LOW], np.nan
    message = "As enforce_q_lims asks, these stay at a Q limit and do not hold their voltage"
    findings.warn_rows("cut_to_limits", message, devices.ids, can_let_go & ~holds)


def _needed_to_hold(network: Network, holds: Flags) -> Floats | None:
    """Return the devices' kvar if those in `holds` had no Q limits.

    Returns None if the power flow has no solution, which the solver reports later.
    """
    unlimited = np.where(holds[:, None], (-np.inf, np.inf), network.devices.q_range)
    case = NetworkCase.of(replace(network, devices=replace(network.devices, q_range=unlimited)))
    pattern = driver.order(case.problem)
    if pattern is None:
        return None
    flow = flow_at(case.problem, pattern, np.zeros((len(case.problem.unit_node), 2)))
    return case.base_kva * flow.solution.power[: len(holds), Q] if flow.converged else None
