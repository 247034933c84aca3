"""A balanced grid as a description for drawing."""

from itertools import compress
from typing import Any

import numpy as np

from opfd.grid.balanced.network import Network
from opfd.grid.balanced.topology import find_topology
from opfd.grid.description import Table, capabilities, finite, from_columns
from opfd.grid.solver_units import DEAD
from opfd.solver.problem import FROM, TO

_OHMS = 1e3  # the base impedance in Ω, on 1 kVA at 1 kV


def describe_network(network: Network) -> dict[str, Any]:
    branches, is_transformer = _branches(network), network.branches.is_transformer
    return {
        "buses": _buses(network),
        "lines": list(compress(branches, ~is_transformer)),
        "transformers": list(compress(branches, is_transformer)),
        "switches": from_columns(ends=network.couplings.tolist()),
        "sources": capabilities(network.sources),
        "devices": capabilities(network.devices),
    }


def _buses(network: Network) -> Table:
    buses, count = network.buses, len(network.buses.v_min)
    return from_columns(
        id=[*buses.ids, *[None] * (count - len(buses.ids))],
        vn_kv=finite(buses.vn_kv),
        v_min_pu=finite(np.where(buses.v_min > 0, buses.v_min, np.nan)),
        v_max_pu=finite(buses.v_max),
        x=finite(buses.x),
        y=finite(buses.y),
        load_kw=buses.load.real.tolist(),
        load_kvar=buses.load.imag.tolist(),
        reference=np.isin(np.arange(count), network.reference_bus).tolist(),
        energised=(find_topology(network).node != DEAD).tolist(),
    )


def _branches(network: Network) -> Table:
    branches = network.branches
    level = network.buses.vn_kv[branches.ends[:, TO]]
    return from_columns(
        id=branches.ids,
        ends=branches.ends.tolist(),
        in_service=branches.in_service.tolist(),
        impedance_ohm=finite(abs(branches.impedance[:, FROM]) * level**2 * _OHMS),
    )
