"""What keeps a pandapower net from being solved phase by phase."""

from collections.abc import Sequence

import numpy as np

from opfd.arrays import Flags
from opfd.formats.pandapower.draft import Draft, select
from opfd.grid.balanced.network import Network
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unbalanced.no_load import no_load_kv
from opfd.wording import name_some

_SAME_LEVEL = 1e-6
_TRANSMISSION_KV, _MOST_AT_NO_LOAD_PU = 100, 1.15


class NotByPhaseError(Exception):
    """The net cannot be solved phase by phase. The message has a sentence for each reason."""


class Obstacles:
    """Collects the reasons why a net cannot be solved phase by phase."""

    def __init__(self, draft: Draft) -> None:
        self._findings, self._reasons = draft.net.findings, list[str]()

    def add(self, reason: str, ids: Sequence[str], concerned: Flags) -> None:
        if concerned.any():
            self._reasons.append(f"{reason}: {name_some(select(ids, concerned), bare=True)}.")

    def lack(self, columns: str, ids: Sequence[str], lacking: Flags, in_service: Flags) -> None:
        """Note the elements without usable zero-sequence data. Only those in service are an obstacle."""
        self.add(f"These lack usable values of {columns}", ids, lacking & in_service)
        message = (
            f"These are out of service and lack usable values of {columns}. If a reading puts one in service, its "
            "zero sequence is a guess"
        )
        self._findings.warn_rows("phase_data_assumed", message, ids, lacking & ~in_service)

    def raise_any(self) -> None:
        if self._reasons:
            raise NotByPhaseError(" ".join(self._reasons))


def find_obstacles(draft: Draft, network: Network) -> Obstacles:
    """Return the obstacles that the balanced model shows: the elements that have no model by phase."""
    obstacles, net, devices = Obstacles(draft), draft.net, network.devices
    for frame in (net["trafo3w"], net["xward"], net["dcline"]):
        obstacles.add("These have no model by phase", frame.ids, frame.in_service)
    gen, grid = net["gen"], net["ext_grid"]
    obstacles.add("A gen cannot be the slack by phase", gen.ids, draft.place(gen)[1] & gen.flags("slack", False))
    has_free_angle = not np.isin(network.sources.bus[network.sources.in_service], network.reference_bus).all()
    reason = "Every ext_grid holds its angle by phase, so costs cannot share the power among"
    obstacles.add(reason, grid.ids, draft.place(grid)[1] & (has_free_angle and draft.has_priced_exchange()))
    has_segments = np.isin(np.arange(len(devices.ids)), [*devices.p_curves, *devices.q_curves])
    reason = "These have both a DERController and a piecewise-linear cost"
    obstacles.add(reason, devices.ids, has_segments & (devices.s_max < np.inf))

    branches, switches, kv = network.branches, network.switches, network.buses.vn_kv
    is_line, is_coupler = may_carry(network, "lines") & ~branches.is_transformer, may_carry(network, "switches")
    names = [f"line {name}" if name.isdigit() else name for name in branches.ids]
    is_uneven = (branches.impedance[:, 0] != branches.impedance[:, 1]) | (branches.shunt[:, 0] != branches.shunt[:, 1])
    obstacles.add("These differ between their two directions", names, is_line & is_uneven)
    for ids, ends, on in ((names, branches.ends, is_line), (switches.ids, switches.ends, is_coupler)):
        differs = abs(kv[ends[:, 0]] / kv[ends[:, 1]] - 1) > _SAME_LEVEL
        obstacles.add("These join buses with different vn_kv", ids, on & differs)
    return obstacles


def check_charging(feeder: Feeder, obstacles: Obstacles) -> None:
    """Add an obstacle for a transmission grid. A solve by phase starts at no load, which is far from its power flow."""
    kv = np.array([bus.vn_kv for bus in feeder.buses])
    if np.count_nonzero(is_high := kv >= _TRANSMISSION_KV) > 1:
        reason = (
            "A solve by phase is for distribution grids, and here the charging of the lines would raise the voltage at "
            f"no load above {_MOST_AT_NO_LOAD_PU} pu, at bus"
        )
        ids = [bus.id for bus in feeder.buses]
        obstacles.add(reason, ids, is_high & (no_load_kv(feeder) > _MOST_AT_NO_LOAD_PU * kv))


def may_carry(network: Network, table: str) -> Flags:
    """Mark the branches (`lines`) or the `switches` that are in service, or that the solve may put in service."""
    marked = (network.branches.in_service if table == "lines" else network.switches.closed).copy()
    marked[[one.row for one in network.switchables if one.table == table]] = True
    return marked
