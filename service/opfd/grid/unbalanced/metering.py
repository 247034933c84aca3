"""The meters of a feeder, which show each phase's voltage and the highest phase current at each branch end."""

import math

import numpy as np
from scipy.sparse import diags_array, triu

from opfd.arrays import Flags, Floats
from opfd.grid.metering import Metering
from opfd.grid.unbalanced.equations import Equations
from opfd.grid.unbalanced.feeder import NO_BAND, Transformer


def metering(equations: Equations) -> Metering:
    """Return the feeder's meter data. A voltage error builds up along each phase separately."""
    feeder, idle, circuit = equations.feeder, equations.idle, equations.idle.circuit
    places = feeder.device_connections + [load.at for load in feeder.loads]
    of_customers = {at.bus: at.band for at in places if at.band != NO_BAND}
    bands = [
        of_customers.get(row, NO_BAND) if bus.band == NO_BAND else bus.band for row, bus in enumerate(feeder.buses)
    ]
    rating = [(line.rated_a or line.i_max_a, line.rated_a or line.i_max_a) for line in feeder.lines]
    rating += map(_rated_amperes, feeder.transformers)
    buses = [(line.ends[0].bus, line.ends[1].bus) for line in feeder.lines]
    buses += [(one.windings[0].bus, one.windings[1].bus) for one in feeder.transformers]

    is_phase = idle.is_energised(np.c_[np.arange(circuit.earth + 1), np.full(circuit.earth + 1, circuit.earth)])
    drop = abs(idle.drop) @ diags_array(circuit.base_volts * is_phase[:-1])
    links = triu(drop.T @ diags_array(abs(circuit.admittance.diagonal()) * circuit.is_series) @ drop, 1)
    is_link = links.data > 0
    return Metering(
        phases=3,
        band=np.array(bands),
        rating=np.array(rating).reshape(-1, 2),
        branch_buses=np.array(buses, np.int64).reshape(-1, 2),
        node_count=circuit.earth,
        ends=np.column_stack((links.row[is_link], links.col[is_link])).astype(np.int64),
        impedance=1 / links.data[is_link],
        sources=circuit.drives.node[circuit.drives.node != circuit.earth],
        nodes=equations.ports.spans.nodes,
        weights=_weights(equations, is_phase),
    )


def _weights(equations: Equations, is_phase: Flags) -> Floats:
    """Return the share that each span takes of the errors at its two nodes.

    A span that is a phase of its bus takes that phase's error. Any other span takes the mean error of its phases.
    """
    spans, first = equations.ports.spans, len(equations.idle.customers.row)
    ends, idle_level, of_node = is_phase[spans.nodes], spans.levels(equations.idle.volts), np.ones(len(is_phase))
    of_node[spans.nodes[first:, 0]] = idle_level[first:]
    scale = idle_level / of_node[np.where(ends[:, 0], *spans.nodes.T)]
    weights: Floats = ends * (scale / ends.sum(axis=1).clip(min=1))[:, None]
    weights[first:] = (1.0, 0.0)
    pairs = list(zip(spans.bus.tolist(), *np.sort(spans.numbers, axis=1).T.tolist(), strict=True))
    of_bus = {pair: row for row, pair in enumerate(pairs[first:], first)}
    for row, pair in enumerate(pairs[:first]):
        if (same := of_bus.get(pair)) is not None:
            weights[row] = (spans.nodes[row] == spans.nodes[same, 0]) * spans.volts[same] / spans.volts[row]
    return weights


def _rated_amperes(transformer: Transformer) -> tuple[float, float]:
    """Return the rated current of the first winding and of the others, from the rating in kVA if there is no limit."""
    amperes: list[float] = []
    for winding in transformer.windings[:2]:
        coils = [coil for other in transformer.windings[1:] if other.bus == winding.bus for coil in other.coils]
        count = len(coils) if amperes else len(winding.coils)  # the halves of a split phase share its power
        is_delta = len({node for coil in winding.coils for node in coil}) == len(winding.coils) == 3
        rated = winding.rated_a or winding.i_max_a
        amperes.append(
            rated if rated < math.inf else transformer.kva / count / winding.kv * (3**0.5 if is_delta else 1)
        )
    return amperes[0], amperes[1]
