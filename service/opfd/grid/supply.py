"""Warnings and input errors about a grid's sources, for either network model."""

import numpy as np

from opfd.arrays import Indices
from opfd.grid.injections import Injections
from opfd.schemas.problem import Fault, InputError
from opfd.schemas.result import Notice
from opfd.solver.problem import HIGH, LOW
from opfd.wording import name_some, quoted


def dead_island_warnings(dead: list[str]) -> list[Notice]:
    if not dead:
        return []
    count = "1 bus has" if len(dead) == 1 else f"{len(dead)} buses have"
    message = f"{count} no path to a source: {name_some(dead)}. Devices there are set to zero output."
    return [Notice(code="dead_island", message=message)]


def outside_band_warnings(buses: list[str]) -> list[Notice]:
    message = (
        f"The held voltage is outside the band of bus {name_some(buses)}. That voltage is treated as a "
        "measurement, so the band is not enforced there."
    )
    return [Notice(code="source_outside_band", message=message)] if buses else []


def refuse_arbitrage(sources: Injections, node: Indices) -> None:
    """Raise an InputError if two sources on one node could trade unlimited power with each other at a profit."""
    linear = sources.in_service & ~sources.p_cost[:, 2:].any(axis=1)
    cheapest: dict[int, tuple[float, int]] = {}
    rows = [row for row in linear.nonzero()[0].tolist() if row not in sources.p_curves]
    price = sources.p_cost[:, 1]
    for row in rows:
        if sources.p_range[row, HIGH] == np.inf:
            cheapest[node[row]] = min(cheapest.get(node[row], (np.inf, row)), (price[row], row))
    faults = []
    for row in rows:
        lowest, other = cheapest.get(node[row], (np.inf, row))
        if sources.p_range[row, LOW] == -np.inf and price[row] > lowest:
            message = (
                f"This source shares its node with the cheaper source {quoted(sources.ids[other])}, so welfare "
                "has no maximum. Give them one price, or give this one a minimum power or the other a maximum."
            )
            faults.append(Fault(id=sources.ids[row], message=message))
    if faults:
        raise InputError.listing("The grid", faults)
