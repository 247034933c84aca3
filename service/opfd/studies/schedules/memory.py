"""Refuses a schedule that would take more memory than the service allows, before that memory is spent."""

import math

from opfd.grid.case import Case
from opfd.schemas.problem import InputError
from opfd.solver.problem import Problem

# The bytes that the solver takes in each period, for a balanced bus, an unbalanced bus and a battery.
BALANCED_BYTES, UNBALANCED_BYTES, BATTERY_BYTES = 3_500, 20_000, 6_500

most_mb: float = math.inf
"""The MiB that one schedule may take. A worker of the service sets it to OPFD_SCHEDULE_MB."""


def refuse_large_schedule(case: Case) -> None:
    """Raise InputError if solving all periods of the case as one problem would take more than `most_mb`."""
    buses, periods, storage = case.grid.counts["buses"], len(case.periods), case.grid.devices.storage
    batteries = len(storage.row) if storage else 0
    bus_bytes = BALANCED_BYTES if isinstance(case.problem, Problem) else UNBALANCED_BYTES
    each_mb = (buses * bus_bytes + batteries * BATTERY_BYTES) / 2**20
    if periods * each_mb > most_mb:
        raise InputError(
            413,
            f"A schedule of {periods:,} periods for {buses:,} buses and {batteries:,} storage devices would take "
            f"about {math.ceil(periods * each_mb):,} MiB. This service allows {most_mb:,} MiB, which is enough for "
            f"{int(most_mb / each_mb):,} periods. Take longer steps, look less far ahead, or raise OPFD_SCHEDULE_MB.",
        )
