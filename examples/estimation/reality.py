"""What really happens: loads, clouds and an upstream voltage that wander around their profiles, minute by minute."""

import math
from datetime import timedelta

import numpy as np
from numpy.typing import NDArray

from examples.estimation.village import GROUP_STD, GROUPS, OWN_STD, SOURCE_STD_PU, Conditions, profiles_at

CYCLE = timedelta(minutes=1)
CYCLES = timedelta(days=1) // CYCLE
CYCLE_H = CYCLE / timedelta(hours=1)

# The correlation time of each error, in hours.
_GROUP_H = {"demand": 4.0, "roofs": 0.5}
_OWN_H = {"demand": 1.0, "roofs": 4.0}
_SOURCE_H = 4.0


def real_day(seed: int) -> list[Conditions]:
    """Return the conditions at the start of each cycle, and at the end of the last."""
    random = np.random.default_rng(seed)

    def factor(std: float, correlation_h: float) -> NDArray[np.float64]:
        """Return a log-normal factor with a mean of 1, so that no load changes its sign."""
        sigma = math.sqrt(math.log1p(std**2))
        return np.exp(sigma * _wander(random, correlation_h) - sigma**2 / 2)

    # The clouds and the temperature. A sky is never brighter than a clear one, so the sun's factor levels off.
    demand = factor(GROUP_STD["demand"], _GROUP_H["demand"])
    sun = 1 + np.tanh(_wander(random, _GROUP_H["roofs"])) / 3
    common = {"demand": demand, "roofs": sun}
    loads = np.column_stack([common[group] * factor(OWN_STD[group], _OWN_H[group]) for group in GROUPS])
    source_pu = SOURCE_STD_PU * _wander(random, _SOURCE_H)
    profiles = [profiles_at(n * CYCLE_H) for n in range(CYCLES + 1)]
    return [
        Conditions(one.source_pu + float(source_pu[n]), one.loads_kva * loads[n], one.available_kw * sun[n])
        for n, one in enumerate(profiles)
    ]


def _wander(random: np.random.Generator, correlation_h: float) -> NDArray[np.float64]:
    """Return a standard normal value for each moment, as a first-order autoregressive process."""
    kept, values = math.exp(-CYCLE_H / correlation_h), random.standard_normal(CYCLES + 1)
    for n in range(1, len(values)):
        values[n] = kept * values[n - 1] + math.sqrt(1 - kept**2) * values[n]
    return values
