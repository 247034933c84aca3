"""The grid model as a description for drawing."""

from itertools import compress
from math import isfinite
from typing import Any

import numpy as np

from opfd.arrays import Floats
from opfd.grid.network import Injections, Network
from opfd.grid.topology import DEAD, find_topology
from opfd.report.element_rows import Table
from opfd.solver.problem import FROM, HIGH, LOW, TO

_OHMS = 1e3  # per unit on 1 kVA, at 1 kV


def describe(network: Network) -> dict[str, Any]:
    """As schemas.description.Description, in plain Python values."""
    branches, is_transformer = _branches(network), network.branches.is_transformer
    return {
        "network_id": network.network_id,
        "format": network.format,
        "buses": _buses(network),
        "lines": list(compress(branches, ~is_transformer)),
        "transformers": list(compress(branches, is_transformer)),
        "switches": _table(ends=network.couplings.tolist()),
        "sources": _injections(network.sources),
        "devices": _injections(network.devices),
    }


def _table(**columns: list[Any]) -> Table:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _finite(column: Floats) -> list[float | None]:
    return [value if isfinite(value) else None for value in column.tolist()]


def _buses(network: Network) -> Table:
    buses, count = network.buses, len(network.buses.v_min)
    return _table(
        id=[*buses.ids, *[None] * (count - len(buses.ids))],
        vn_kv=_finite(buses.vn_kv),
        v_min_pu=_finite(np.where(buses.v_min > 0, buses.v_min, np.nan)),
        v_max_pu=_finite(buses.v_max),
        x=_finite(buses.x),
        y=_finite(buses.y),
        load_kw=buses.load.real.tolist(),
        load_kvar=buses.load.imag.tolist(),
        reference=np.isin(np.arange(count), network.reference_bus).tolist(),
        energised=(find_topology(network).node != DEAD).tolist(),
    )


def _branches(network: Network) -> Table:
    branches = network.branches
    level = network.buses.vn_kv[branches.ends[:, TO]]
    return _table(
        id=branches.ids,
        ends=branches.ends.tolist(),
        in_service=branches.in_service.tolist(),
        impedance_ohm=_finite(abs(branches.impedance[:, FROM]) * level**2 * _OHMS),
    )


def _injections(units: Injections) -> Table:
    return _table(
        id=units.ids,
        kind=units.kinds,
        bus_index=units.bus.tolist(),
        in_service=units.in_service.tolist(),
        p_min_kw=_finite(units.p_range[:, LOW]),
        p_max_kw=_finite(units.p_range[:, HIGH]),
        q_min_kvar=_finite(units.q_range[:, LOW]),
        q_max_kvar=_finite(units.q_range[:, HIGH]),
        s_max_kva=_finite(units.s_max),
        tan_phi=_finite(units.tan_phi),
        q_per_p=_finite(units.q_per_p),
        cuts=[units.cuts[row].tolist() if row in units.cuts else [] for row in range(len(units.ids))],
    )
