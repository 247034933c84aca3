"""Detects nominal voltages that were given in volts instead of kV."""

import math

import numpy as np

from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.kernels.rules import RATED_VOLTAGE_RATIO
from opfd.schemas.result import Notice
from opfd.wording import name_some

LEAST_VOLTS = 100  # the lowest voltage of a low-voltage grid, and so the lowest vn_kv that may be meant as volts
_HIGHEST_KV = 1500  # no grid is operated above this
_LEAST_AMPERES = 10  # a real high-voltage grid carries more current than this


def in_kv(volts: float) -> str:
    """Return a sentence that suggests the value in kV."""
    return f"If {volts:g} is in volts, give {volts / 1e3:g}."


def is_in_volts(level: float, other_kv: float) -> bool:
    """Tell whether `level`, read as volts, is about the same voltage as `other_kv`."""
    return 1 / RATED_VOLTAGE_RATIO <= level / 1e3 / other_kv <= RATED_VOLTAGE_RATIO


def level_warnings(tables: SnapshotTables) -> list[Notice]:
    """Return a warning if a vn_kv seems to be in volts.

    Such a grid can be solved, but it behaves as if its lines had no impedance and no rating.
    """
    levels = tables.buses["vn_kv"]
    if levels.max() < LEAST_VOLTS:
        return []
    kva = abs(tables.loads["p_kw"]).sum() + tables.devices["s_max_kva"].sum()
    idle = (levels >= LEAST_VOLTS) & (kva > 0) & (kva < math.sqrt(3) * levels * _LEAST_AMPERES)
    if not np.count_nonzero(idle | (levels > _HIGHEST_KV)):
        return []
    built = tables.wiring.transformers if tables.wiring else None
    high = tables.transformers.bus_rows["hv_bus"] if built is None else [one.windings[0].bus for one in built]
    steps_down = np.isin(levels, levels[high])
    rows = ((idle & ~steps_down) | (levels > _HIGHEST_KV)).nonzero()[0].tolist()
    if not rows:
        return []
    level, named = levels[rows[0]], name_some([tables.buses.ids.names[row] for row in rows])
    message = (
        f"vn_kv of {level:g} is very high for a grid with {kva:,.6g} kVA of loads and devices: {named}. "
        f"{in_kv(level)} As it stands, hardly any current flows and no limit holds the devices back."
    )
    return [Notice(code="implausible_voltage_level", message=message)]
