"""Reads the Q model of a `DERController`. Its powers are shares of the sgen's `sn_mva`.

`pandapower.to_json` saves a model as its printed name. That holds the whole of a constant model, such as
`QModelCosphiPQ(cosphi=0.95)`, but none of a curve's points. A model is therefore also read from a dictionary of its
attributes, with its class under `model`.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.formats.text.findings import LARGEST

_PRINTED = re.compile(r"(\w{1,40})\((?:q|cosphi)=([^()]{1,40})\)")
_MOST_POINTS = 1000


class QModel(NamedTuple):
    """The reactive power that a controller asks for."""

    q_at: Callable[[Floats, Floats], Floats]  # takes the voltage and P
    corners: Floats  # the voltages, or else the powers, at which it bends
    follows_voltage: bool = False
    is_cos_phi_of_voltage: bool = False


def read_q_model(saved: Any) -> QModel:
    """Return the model that a file holds. Raises ValueError, TypeError or LookupError if its values are not there."""
    if isinstance(saved, str):
        if not (printed := _PRINTED.fullmatch(saved)):
            raise ValueError
        saved = {"model": printed[1], "q_pu": printed[2], "cosphi": printed[2]}
    name = saved["model"]
    if name == "QModelQVCurve":
        xs, ys = _points(saved["qv_curve"], "vm_points_pu", "q_points_pu")
        return QModel(lambda v, _: np.interp(v, xs, ys), xs, follows_voltage=True)
    if name == "QModelCosphiVCurve":
        xs, ys = _points(saved["cosphi_v_curve"], "vm_points_pu", "cosphi_points")
        return QModel(lambda v, p: p * _tan_phi(v, xs, ys), xs, follows_voltage=True, is_cos_phi_of_voltage=True)
    if name == "QModelCosphiPCurve":
        xs, ys = _points(saved["cosphi_p_curve"], "p_points_pu", "cosphi_points")
        return QModel(lambda _, p: p * _tan_phi(p, xs, ys), xs)
    value = float(saved["q_pu" if name == "QModelConstQ" else "cosphi"])
    if not abs(value) < LARGEST:
        raise ValueError
    if name in ("QModelConstQ", "QModelCosphiSn"):
        return QModel(lambda _, p: np.full_like(p, value), np.zeros(0))
    if name not in ("QModelCosphiP", "QModelCosphiPQ") or not 0 < abs(value) <= 1:
        raise ValueError
    slope = np.sign(value) * np.sqrt(1 - value**2) / (abs(value) if name == "QModelCosphiPQ" else 1.0)
    return QModel(lambda _, p: slope * p, np.zeros(0))


def _points(curve: Any, *names: str) -> tuple[Floats, Floats]:
    points = np.array([curve[name] for name in names], np.float64)
    is_valid = points.ndim == 2 and 0 < points.shape[1] <= _MOST_POINTS and (abs(points) < LARGEST).all()
    if not (is_valid and (np.diff(points[0]) > 0).all()):
        raise ValueError
    return points[0], points[1]


def _tan_phi(x: Floats, xs: Floats, cos_phi: Floats) -> Floats:
    """Return Q / P at `x`. As in pandapower, a power factor that changes its sign passes through 1."""
    between = np.interp(x, xs, np.where(cos_phi < 0, cos_phi + 2, cos_phi))
    return np.asarray(np.tan(np.arccos(np.where(between > 1, between - 2, between).clip(-1, 1))))
