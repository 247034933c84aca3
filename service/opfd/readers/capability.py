"""What devices can do, with the defaults of each kind applied and each box cut to its rating."""

from collections.abc import Callable
from typing import NamedTuple, get_args

import numpy as np

from opfd.readers.layout import Floats
from opfd.schemas.snapshot import DeviceKind

_NO_RATING_KVA = 1e-12  # a rating below this counts as none, as the welfare divides by it
_P_RANGE = {"storage": (-1.0, 1.0), "load": (-1.0, 0.0)}  # in ratings
_LEAST_P, _MOST_P = np.array([_P_RANGE.get(kind, (0.0, 1.0)) for kind in get_args(DeviceKind)]).T


class Capability(NamedTuple):
    s_max: Floats
    p_min: Floats
    p_max: Floats
    q_min: Floats
    q_max: Floats
    tan_phi: Floats  # inf for no limit


def capability_of(column: Callable[[str], Floats]) -> Capability:
    """`column` gives the devices' values of a field, with NaN where there is none."""
    s_max = column("s_max_kva") * (column("s_max_kva") >= _NO_RATING_KVA)
    kind, floor = column("kind").astype(np.int64), 0.0 - s_max
    p_min, p_max, pf_min = column("p_min_kw"), column("p_max_kw"), column("pf_min")
    return Capability(
        s_max=s_max,
        p_min=np.where(np.isnan(p_min), _LEAST_P[kind] * s_max, np.maximum(p_min, floor)),
        p_max=np.where(np.isnan(p_max), _MOST_P[kind] * s_max, np.minimum(p_max, s_max)),
        q_min=np.fmax(column("q_min_kvar"), floor),
        q_max=np.fmin(column("q_max_kvar"), s_max),
        tan_phi=np.where(pf_min > 0, np.tan(np.arccos(pf_min)), np.inf),
    )
