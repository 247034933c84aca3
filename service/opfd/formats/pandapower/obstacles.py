"""What keeps a pandapower net from being solved phase by phase."""

from collections.abc import Sequence

import numpy as np

from opfd.arrays import Flags
from opfd.formats.pandapower.draft import Draft, select
from opfd.grid.balanced.network import Network
from opfd.wording import name_some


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
        self._findings.warn_rows("zero_sequence_assumed", message, ids, lacking & ~in_service)

    def raise_any(self) -> None:
        if self._reasons:
            raise NotByPhaseError(" ".join(self._reasons))


def find_obstacles(draft: Draft, network: Network) -> Obstacles:
    """Return the obstacles that the balanced model shows: the elements that have no model by phase."""
    obstacles, branches, switches, kv = Obstacles(draft), network.branches, network.switches, network.buses.vn_kv
    trafo3w, grid = draft.net["trafo3w"], draft.net["ext_grid"]
    obstacles.add("As in runpp_3ph, three windings have no model by phase", trafo3w.ids, trafo3w.in_service)
    for table, first in ((network.devices, 0), (network.sources, len(grid))):
        holds = table.in_service & ~np.isnan(network.buses.v_held[table.bus])
        if table.vm_set is not None:
            holds = table.in_service & ~np.isnan(table.vm_set) & (holds | draft.follows_runpp)
        holds[:first] = False
        obstacles.add("Only an ext_grid can hold a voltage or an angle by phase, and these cannot", table.ids, holds)
    gen = draft.net["gen"]
    is_slack = draft.place(gen)[1] & gen.flags("slack", False) & (not draft.is_power_flow)
    obstacles.add("A gen cannot be the slack by phase", gen.ids, is_slack)
    assert network.details
    assert network.details.slack
    is_dispatched = draft.place(grid)[1] & (len(network.details.slack[0]) > len(network.reference_bus))
    reason = "Every ext_grid holds its angle by phase, so costs cannot share the power among"
    obstacles.add(reason, grid.ids, is_dispatched & draft.has_priced_exchange())

    is_line = branches.in_service & ~branches.is_transformer
    names = [f"line {name}" if name.isdigit() else name for name in branches.ids]
    is_uneven = (branches.impedance[:, 0] != branches.impedance[:, 1]) | (branches.shunt[:, 0] != branches.shunt[:, 1])
    obstacles.add("These differ between their two directions", names, is_line & is_uneven)
    for ids, ends, on in ((names, branches.ends, is_line), (switches.ids, switches.ends, switches.closed)):
        obstacles.add("These join buses with different vn_kv", ids, on & ~np.isclose(*kv[ends].T, rtol=1e-6, atol=0))
    return obstacles
