"""A made-up summer day: sun with passing clouds, household load, and the voltage upstream."""

import math
from typing import Any, NamedTuple

_SUNRISE_H, _SUNSET_H = 5.0, 21.0
_CLOUDS = ((9.3, 0.22, 0.55), (14.6, 0.16, 0.6), (15.3, 0.25, 0.45))  # hour, half its length in hours, depth


class Conditions(NamedTuple):
    source_pu: float
    loads_kva: list[complex]
    available_kw: list[float]


def conditions_at(hour: float, snapshot: dict[str, Any]) -> Conditions:
    """The snapshot is the village at a clear midday; every other time is scaled from it."""
    height = math.sin(math.pi * (hour - _SUNRISE_H) / (_SUNSET_H - _SUNRISE_H))
    sun = max(height, 0) ** 1.6 * math.prod(1 - depth * _bump(hour, at, width) for at, width, depth in _CLOUDS)
    demand = 0.55 + 0.9 * _bump(hour, 7.5, 1.3) + 0.5 * _bump(hour, 12.5, 3) + 1.7 * _bump(hour, 19.5, 2)
    return Conditions(
        source_pu=1.005 + 0.01 * _bump(hour, 13, 4) - 0.006 * _bump(hour, 19.5, 2),
        loads_kva=[
            complex(load["p_kw"], load["q_kvar"]) * demand * (1 + 0.15 * math.sin(2.3 * hour + n))
            for n, load in enumerate(snapshot["loads"])
        ],
        available_kw=[sun * device["p_max_kw"] for device in snapshot["devices"]],
    )


def _bump(hour: float, at: float, width: float) -> float:
    return math.exp(-(((hour - at) / width) ** 2))
