"""Chooses the base power, and converts the devices and sources to per unit, for either network model."""

from typing import Any

import numpy as np

from opfd.arrays import Floats
from opfd.grid.injections import Injections
from opfd.grid.model import Grid
from opfd.grid.solver_units import Units, gather_cuts

LEAST_BASE = 1e-3  # the base power is at least this share of the total load
LEAST_SOURCE_SCALE = 1e-5  # the smallest `Problem.source_scale`, however small a source's limit is
LEEWAY = 2.0  # an earlier base power is reused while it is within this factor of the best one


def base_power(ratings: Floats, demand: float, load_count: int, known: float | None, leeway: float) -> float:
    """Return the base power in kVA: the mean rating of the devices, or the mean load if there are none.

    An earlier base power, `known`, is returned instead if it is within a factor of `leeway` of that value.
    """
    supply = float(ratings.sum())
    base = max(supply / len(ratings) if supply else demand / max(load_count, 1), LEAST_BASE * demand) or 1.0
    return known if known and base / leeway < known < base * leeway else base


def unit_fields(grid: Grid, units: Units, base: float, demand: float, ratings: Floats) -> dict[str, Any]:
    """Return the problem's fields for the devices and sources, in per unit. Both network models have these."""
    cut_start, cuts = gather_cuts(grid, units)
    cuts[:, 2] /= base
    cost_scale = base ** np.arange(-1.0, units.p_cost.shape[1] - 1)
    return {
        "unit_node": units.node,
        "is_source": units.live & (units.owner >= len(grid.devices.ids)),
        "p_range": units.p_range / base,
        "q_range": units.q_range / base,
        "s_max": units.s_max / base,
        "p_cost": units.p_cost * cost_scale,
        "q_cost": units.q_cost * cost_scale,
        "fair": units.fair,
        "cut_start": cut_start,
        "cuts": cuts,
        "source_scale": min(max(_smallest_limit(grid.sources, demand, ratings) / base, LEAST_SOURCE_SCALE), 1.0),
    }


def _smallest_limit(sources: Injections, demand: float, ratings: Floats) -> float:
    """Return the sources' smallest limit in kVA. A limit of zero counts as the load, or as the smallest device."""
    bounds = abs(np.concatenate((sources.p_range, sources.q_range), axis=1)[sources.in_service])
    if (finest := float(bounds.min(initial=np.inf))) > 0:
        return finest
    return float(bounds.min(where=bounds > 0, initial=demand or ratings.min(initial=np.inf)))
