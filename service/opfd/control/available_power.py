"""Detects a posted available power that only repeats a device's curtailed output.

Such a value becomes the device's new limit, so its setpoint can fall with each post but can never rise again.
"""

import numpy as np

from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.horizon.periods import current
from opfd.formats.snapshot.measurements import Applied
from opfd.grid.injections import GENERATING
from opfd.schemas.result import Notice
from opfd.solver.problem import HIGH
from opfd.studies.corrections.outputs import Setpoints, measured_outputs
from opfd.wording import name_some

SAME_WITHIN = 0.01  # two powers count as equal if they differ by at most this share of the rating
HELD_WITHIN = 0.05  # an output that is further below its setpoint is limited by the weather, and not by the setpoint


def ratchet_warnings(before: SnapshotTables, applied: Applied, last: Setpoints) -> list[Notice]:
    """Warn of the devices whose p_max_kw the post lowers to their curtailed setpoint, or to their output at it."""
    if (rows := applied.read.get(("devices", "p_max_kw"))) is None:
        return []
    devices = applied.tables.devices
    rating, posted = devices["s_max_kva"][rows], devices["p_max_kw"][rows]
    cap, same = (last.export_kw if len(last.export_kw) else last.p)[rows], SAME_WITHIN * rating
    earlier = current(before).devices.capability.p_range[rows, HIGH]
    suspect = np.maximum(cap, posted) < earlier - same
    if not np.count_nonzero(suspect):
        return []
    output = measured_outputs(applied.readings, len(devices))[0][rows]
    is_held = output >= cap - HELD_WITHIN * rating
    repeats = (abs(posted - cap) <= same) | (is_held & (abs(posted - output) <= same))
    kinds, live = devices.names("kind"), devices.flag("in_service")
    found = [row for row in rows[suspect & repeats].tolist() if live[row] and kinds[row] in GENERATING]
    if not found:
        return []
    names = [devices.ids.names[row] for row in found]
    message = (
        f"p_max_kw has fallen to the curtailed output of these devices: {name_some(names)}. If it only repeats their "
        "output, their setpoints cannot rise again. Post the power that is available without curtailment. If that is "
        "not known, post the rating, with p_max_known false."
    )
    return [Notice(code="p_max_repeats_output", message=message)]
