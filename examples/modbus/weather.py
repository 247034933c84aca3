"""A made-up summer day: sun with passing clouds, household load, and the voltage upstream."""

import math
from typing import Any, NamedTuple

from examples.summer_day import bump, clear_sun, usual_demand

_CLOUDS = ((9.3, 0.22, 0.55), (14.6, 0.16, 0.6), (15.3, 0.25, 0.45))  # hour, half its length in hours, depth


class Conditions(NamedTuple):
    source_pu: float
    loads_kva: list[complex]
    available_kw: list[float]


def conditions_at(hour: float, snapshot: dict[str, Any]) -> Conditions:
    """The snapshot is the village at a clear midday; every other time is scaled from it."""
    sun = clear_sun(hour) * math.prod(1 - depth * bump(hour, at, width) for at, width, depth in _CLOUDS)
    demand = usual_demand(hour)
    return Conditions(
        source_pu=1.005 + 0.01 * bump(hour, 13, 4) - 0.006 * bump(hour, 19.5, 2),
        loads_kva=[
            complex(load["p_kw"], load["q_kvar"]) * demand * (1 + 0.15 * math.sin(2.3 * hour + n))
            for n, load in enumerate(snapshot["loads"])
        ],
        available_kw=[sun * device["p_max_kw"] for device in snapshot["devices"]],
    )
