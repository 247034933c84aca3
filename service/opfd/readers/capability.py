"""What a table of devices can do, with the defaults of each kind applied and each box cut to its rating."""

from typing import NamedTuple

import numpy as np

from opfd.readers.layout import Floats
from opfd.readers.tables import SNAPSHOT, Table

_NO_RATING_KVA = 1e-12  # a rating below this counts as none, as the welfare divides by it
_P_RANGE = {"storage": (-1.0, 1.0), "load": (-1.0, 0.0)}  # in ratings
_KINDS = SNAPSHOT.fields["devices"].inner.columns["kind"].choices
_LEAST_P, _MOST_P = np.array([_P_RANGE.get(kind, (0.0, 1.0)) for kind in _KINDS]).T


class Capability(NamedTuple):
    s_max: Floats
    p_min: Floats
    p_max: Floats
    q_min: Floats
    q_max: Floats
    tan_phi: Floats  # inf for no limit


def capability_of(devices: Table) -> Capability:
    s_max = np.where(devices["s_max_kva"] < _NO_RATING_KVA, 0.0, devices["s_max_kva"])
    kind = devices["kind"].astype(np.int64)
    p_min, p_max, pf_min = devices["p_min_kw"], devices["p_max_kw"], devices["pf_min"]
    return Capability(
        s_max=s_max,
        p_min=np.where(np.isnan(p_min), _LEAST_P[kind] * s_max, np.maximum(p_min, -s_max)),
        p_max=np.where(np.isnan(p_max), _MOST_P[kind] * s_max, np.minimum(p_max, s_max)),
        q_min=np.fmax(devices["q_min_kvar"], -s_max),
        q_max=np.fmin(devices["q_max_kvar"], s_max),
        tan_phi=np.where(pf_min > 0, np.tan(np.arccos(pf_min)), np.inf),
    )


def fairness_exponent(devices: Table) -> Floats:
    """α of each device's utility: 1 for `log`, and 0 for the kinds that are polynomials."""
    return np.where(
        devices.has("utility/kind", "alpha_fair"), devices["utility/alpha"], devices.has("utility/kind", "log")
    )
