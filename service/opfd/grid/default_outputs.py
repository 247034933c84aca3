"""The output of a device that has neither a meter nor a setpoint."""

import numpy as np

from opfd.arrays import Complexes
from opfd.grid.injections import GENERATING, Injections
from opfd.solver.problem import HIGH, LOW


def default_outputs(devices: Injections) -> Complexes:
    """Return each device's kVA while nothing controls it.

    That is the output that its file gives. Without one, a generator injects its available power, a flexible load draws
    its whole demand, and a storage device is idle. Q is then as near to zero as the device's range allows.
    """
    kinds, low, high = np.array(devices.kinds, str), devices.p_range[:, LOW], devices.p_range[:, HIGH]
    wanted = np.select((np.isin(kinds, GENERATING), kinds == "load"), (high, low), 0.0)
    if devices.storage:
        wanted[devices.storage.row] = 0.0
    q = np.clip(0.0, devices.q_range[:, LOW], devices.q_range[:, HIGH])
    most = np.sqrt((devices.s_max**2 - q**2).clip(min=0))
    outputs = np.where(np.isfinite(wanted), wanted, 0.0).clip(-most, most).clip(low, high) + 1j * q
    if devices.output is not None:
        outputs = np.where(np.isnan(devices.output), outputs, devices.output)
    return np.where(devices.in_service, outputs, 0j)
