"""The course of a made-up summer day, which the simulated feeders share."""

import math
from datetime import UTC, datetime

# In the past, because the service counts `valid_until` from a reading's timestamp only if that is not in the future.
MIDNIGHT = datetime(2025, 6, 21, tzinfo=UTC)

_SUNRISE_H, _SUNSET_H = 5.0, 21.0


def clear_sun(hour: float) -> float:
    """Return the power of a roof under a clear sky, as a share of its peak."""
    height = math.sin(math.pi * (hour - _SUNRISE_H) / (_SUNSET_H - _SUNRISE_H))
    return math.pow(max(height, 0), 1.6)


def usual_demand(hour: float) -> float:
    """Return the demand of a household, which is about 1 at midday."""
    return 0.55 + 0.9 * bump(hour, 7.5, 1.3) + 0.5 * bump(hour, 12.5, 3) + 1.7 * bump(hour, 19.5, 2)


def bump(hour: float, at: float, width: float) -> float:
    return math.exp(-(((hour - at) / width) ** 2))
