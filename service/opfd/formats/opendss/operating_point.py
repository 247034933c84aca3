"""Finds a script's own operating point, at which its controls have settled and its curves get their size."""

from dataclasses import replace

import numpy as np

from opfd.arrays import Floats
from opfd.formats.opendss.draft import Retune
from opfd.grid.unbalanced.capacitor_switching import Switching, wanted_switchings
from opfd.grid.unbalanced.case import FeederCase
from opfd.grid.unbalanced.feeder import Feeder, Load
from opfd.grid.unbalanced.settling import as_running, settle
from opfd.schemas.result import Notice
from opfd.wording import name_some

MOST_ROUNDS = 30
SETTLED = 1e-6  # the curves have their size once no device's power is further than this share of its rating from it
FIRST_SHARE = 0.7  # a round moves the power that a curve is sized for this share of the way, until a slope is known


def settle_with_curves(feeder: Feeder, running: list[Load], retunes: dict[int, Retune]) -> None:
    """Settle the feeder's controls, in place.

    In OpenDSS, an inverter's Q may depend on the P that its volt-watt curve leaves it: through its power factor, or
    through the size of its volt-var curve. Such a device is retuned until it agrees with the power flow.
    """
    early = [(one, one.step) for one, _ in _switchings_before_the_curves(feeder, running)]
    _retune(feeder, running, retunes)
    for _ in range(MOST_ROUNDS):
        count = len(feeder.warnings)
        settle(feeder, running)
        if len(feeder.warnings) > count or not _retune(feeder, running, retunes):
            break
    if unmoved := [feeder.lines[one.line].id for one, step in early if one.step == step]:
        message = (
            "A CapControl would switch before the inverters respond, but not afterwards. opfd lets the inverters go "
            f"first, while OpenDSS may switch the bank. This applies to: {name_some(unmoved, bare=True)}."
        )
        feeder.warnings.append(Notice(code="control_approximated", message=message))


def _switchings_before_the_curves(feeder: Feeder, running: list[Load]) -> list[Switching]:
    """Return what the controls want while the inverters are as typed. OpenDSS takes back only a voltage control's."""
    if not (feeder.devices.behaviours and any(one.kind != "voltage" for one in feeder.capacitor_controls)):
        return []
    typed, outputs = as_running(replace(feeder, devices=replace(feeder.devices, behaviours={})), running)
    case = FeederCase.of(typed)
    flow, equations = case.power_flow(outputs), case.equations
    found = wanted_switchings(feeder, equations.idle.circuit, equations.volts(flow), equations.amperes(flow))
    return [(one, direction) for one, direction in found if one.kind != "voltage"]


def _retune(feeder: Feeder, running: list[Load], retunes: dict[int, Retune]) -> bool:
    """Size the curves for the powers that they lead to, and tell whether that has changed the power flow."""
    devices = feeder.devices
    rows = [row for row, retune in retunes.items() if _depends_on_power(retune, devices.p_range.item(row, 1))]
    if not rows or devices.output is None:
        return False
    rating, sized_for = devices.s_max[rows], _powers(feeder, running, rows)
    first, last = sized_for, None
    for _ in range(MOST_ROUNDS):
        if np.isnan(sized_for).any():
            return False
        for row, kw in zip(rows, sized_for.tolist(), strict=True):
            devices.behaviours[row], devices.output[row] = retunes[row](kw)
        miss = _powers(feeder, running, rows) - sized_for
        if (abs(miss) < SETTLED * rating).all():
            return bool((abs(sized_for - first) > SETTLED * rating).any())
        share = np.full(len(rows), FIRST_SHARE)
        if last is not None:  # the secant method, for each device by itself
            share = np.nan_to_num((sized_for - last[0]) / (last[1] - miss), nan=FIRST_SHARE).clip(0.1, 2.0)
        last, sized_for = (sized_for, miss), sized_for + share * miss
    message = (
        "The reactive power of the inverters with a volt-watt curve did not settle at the file's own operating point."
    )
    if (notice := Notice(code="regulators_unsettled", message=message)) not in feeder.warnings:
        feeder.warnings.append(notice)
    return False


def _depends_on_power(retune: Retune, most_kw: float) -> bool:
    return len({retune(share * most_kw) for share in (0.0, 0.5, 1.0)}) > 1


def _powers(feeder: Feeder, running: list[Load], rows: list[int]) -> Floats:
    """Return the kW that their volt-watt curves leave these devices at the script's own operating point."""
    at_work, outputs = as_running(feeder, running)
    case, devices = FeederCase.of(at_work), feeder.devices
    volts, circuit = case.equations.volts(case.power_flow(outputs)), case.equations.idle.circuit
    shares = []
    for row in rows:
        at = feeder.device_connections[row]
        level = abs(volts[circuit.node_of(at.bus, at.ports)] @ (1, -1)).mean() / (1e3 * at.kv)
        shares.append(np.interp(level, *np.array(devices.behaviours[row].volt_watt).T))
    return np.asarray(np.minimum(outputs[rows].real, devices.s_max[rows] * shares))
