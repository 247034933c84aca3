"""Plays the day in a closed loop, with more or less knowledge of the loads."""

from collections.abc import Iterable, Iterator
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from examples.estimation.feeder import outputs_kva, power_flow, read_meters
from examples.estimation.posts import as_tables, for_estimation
from examples.estimation.reality import CYCLE, CYCLE_H, real_day
from examples.estimation.village import V_MAX_PU, V_MIN_PU, VILLAGE, profiles_at
from examples.summer_day import MIDNIGHT
from opfd import Result
from opfd.client import Client

DAYLIGHT = range(5 * 60, 21 * 60)  # The cycles from sunrise to sunset.

# In one cycle, a household really moves by about 7% and a roof by about 6%, as standard deviations.
MARGINS: dict[str, Any] = {"confidence_percent": 99, "drift_percent": 7}


class Run(StrEnum):
    NO_CONTROL = "No control"
    PROFILES = "Profiles alone"
    ESTIMATION = "Estimation"
    KNOWN = "Every load known"


class Sample(NamedTuple):
    """The real grid at the end of a cycle, when its setpoints are oldest."""

    hour: float
    binds: bool  # whether a limit of the grid restricted the setpoints
    over_a_limit: bool
    highest_voltage_pu: float
    excess_pu: float  # of the voltage that is furthest outside the band, or 0
    delivered_kw: float


def play(url: str, run: Run, seed: int, cycles: Iterable[int]) -> Iterator[Sample]:
    """Play these cycles of the day. Every run is told the power that the inverters have available."""
    day, noise = real_day(seed), np.random.default_rng([seed, 1])
    ratings = np.array([complex(device["s_max_kva"]) for device in VILLAGE["devices"]])
    setpoints, binds = ratings, False
    with Client(url) as service:
        service.put_network(VILLAGE["network_id"], VILLAGE)
        for n in cycles:
            start, end = day[n], day[n + 1]
            if run != Run.NO_CONTROL:
                profiles = profiles_at(n * CYCLE_H)._replace(available_kw=start.available_kw)
                if run == Run.ESTIMATION:
                    meters = read_meters(power_flow(start, outputs_kva(setpoints, start)), noise)
                    tables = for_estimation(profiles, meters)
                else:
                    tables = as_tables(start if run == Run.KNOWN else profiles)
                post, options = {"timestamp": MIDNIGHT + n * CYCLE, **tables}, {} if run == Run.PROFILES else MARGINS
                result = service.post_measurements(VILLAGE["network_id"], post, **options)
                setpoints = np.array([complex(point.p_kw, point.q_kvar) for point in result.setpoints])
                binds = any(limit.limit in ("v_min", "v_max", "ampacity") for limit in result.binding or [])
            yield _sample((n + 1) * CYCLE_H, binds, power_flow(end, outputs_kva(setpoints, end)))


def _sample(hour: float, binds: bool, flow: Result) -> Sample:
    voltages = [node.vm_pu for node in flow.nodes or [] if node.vm_pu is not None]
    excess_pu = max(max(voltages) - V_MAX_PU, V_MIN_PU - min(voltages), 0)
    delivered_kw = sum(output.p_kw for output in flow.setpoints)
    return Sample(hour, binds, not flow.within_limits, max(voltages), excess_pu, delivered_kw)
