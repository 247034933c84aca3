"""Works out what the devices were doing when the meters were read, from their meters or their last setpoints."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats
from opfd.grid.default_outputs import default_outputs
from opfd.grid.injections import GENERATING, Injections
from opfd.grid.installed import as_installed, by_behaviour
from opfd.grid.quantities import DEVICES, SITES
from opfd.grid.readings import ACTIVE_POWER, Judged, Readings
from opfd.grid.sites import EXPORT, IMPORT
from opfd.schemas.result import Notice
from opfd.solver.problem import HIGH, LOW, P, Q
from opfd.wording import name_some

MOST_OUTPUT = 1.2  # a measured output above this multiple of the rating is a meter fault, or a value in watts
STANDBY = 0.05  # the share of its rating that a generator may draw on standby, or that a load may seem to inject
FOLLOWS_WITHIN = 0.1  # a device follows its setpoint or envelope if it is within this share of its rating
LEAST_SITE_KW = 1.0  # for a site, that share is of its envelope, or of this power if that is more
NEGLIGIBLE = 1e-3  # a cap below this share of the rating leaves no doubt about the output

_NONE = np.zeros(0)


class Setpoints(NamedTuple):
    """The setpoints, tap positions and envelopes of a result. The field names are part of the stored record."""

    p: Floats  # NaN before the first result, and for a device that has an envelope
    q: Floats
    valid_until: float
    taps: Floats = _NONE  # by transformer, the position that was set, or NaN; empty if no tap was set
    export_kw: Floats = _NONE  # empty unless the result has envelopes
    import_kw: Floats = _NONE
    site_kw: Floats = _NONE  # the export limit of each site, and then the import limit of each

    @classmethod
    def none(cls, count: int) -> "Setpoints":
        return cls(np.full(count, np.nan), np.full(count, np.nan), -np.inf)


class Outputs(NamedTuple):
    """The devices' outputs at the time of a measurement post."""

    power: Complexes  # kVA by device
    is_known: bool  # false if some device has neither a meter nor a setpoint, so that its default output is assumed
    certain: bool  # false if some output is assumed from a setpoint that has expired, or that is only a cap
    capped: Flags  # by device, whether its P is assumed to be at a cap, although it may be anywhere from 0 to there
    doubt: Complexes  # the standard deviations of the P and the Q that are not certain: half of their range
    warnings: list[Notice]
    judged: Judged  # the devices' readings


def measured_outputs(readings: Readings, count: int) -> Floats:
    """Return the measured P and Q of `count` devices, shaped (2, count), with NaN where there is no reading."""
    outputs, own = np.full((2, count), np.nan), readings.where(readings.table == DEVICES)
    outputs[own.measures - ACTIVE_POWER, own.row] = own.value
    return outputs


def outputs_at(
    devices: Injections, readings: Readings, last: Setpoints, time: float, is_given: bool = False
) -> Outputs:
    """Return each device's measured output, or else its last setpoint clipped to its present range.

    A device that has neither is at its default output, within its last envelope. With `is_given`, every output counts
    as known and certain.
    """
    own_p, own_q = _decided_by_curves(devices)
    devices, live = as_installed(devices), devices.in_service & (devices.s_max > 0)
    measured = measured_outputs(readings, len(live))
    p, q = np.where(live, measured, 0.0)
    is_running = ~devices.in_service & (abs(measured) > STANDBY * devices.s_max).any(axis=0)
    absurd = _implausible(devices, p, q)
    p[absurd] = q[absurd] = np.nan

    told_p = _within(last.p, devices.p_range[:, LOW], devices.p_range[:, HIGH])
    cone = np.where(np.isfinite(devices.tan_phi), devices.tan_phi * abs(np.where(np.isnan(p), told_p, p)), np.inf)
    q_low, q_high = np.fmax(devices.q_range[:, LOW], -cone), np.fmin(devices.q_range[:, HIGH], cone)
    told_q = _within(last.q, q_low, q_high)
    p_width = np.where(np.isnan(p), devices.p_range[:, HIGH] - devices.p_range[:, LOW], 0.0)
    q_width = np.where(np.isnan(q), np.fmin(q_high, devices.s_max) - np.fmax(q_low, -devices.s_max), 0.0)
    is_valid = time <= last.valid_until
    is_cap = np.zeros_like(live) if devices.p_max_known is None else ~devices.p_max_known
    capped = is_cap & np.isnan(p) & (abs(told_p) > NEGLIGIBLE * devices.s_max)
    if len(last.export_kw):
        p_off = np.fmax(p - last.export_kw, -p - last.import_kw)
    else:
        p_off = np.where(is_cap | own_p, np.maximum(p - told_p.clip(min=0), told_p.clip(max=0) - p), abs(p - told_p))
    astray = live & is_valid & (np.fmax(p_off, abs(q - told_q) * ~own_q) > FOLLOWS_WITHIN * devices.s_max)
    warnings = _warnings(devices, absurd, astray, is_running, "envelope" if len(last.export_kw) else "setpoint")

    p, q = np.where(np.isnan(p), told_p, p), np.where(np.isnan(q), told_q, q)
    p_doubt = np.where(np.isnan(p) | (not is_valid), p_width, np.where(capped, abs(told_p), 0.0))
    doubt = np.nan_to_num(p_doubt / 2 + 0.5j * np.where(np.isnan(q) | (not is_valid), q_width, 0.0), posinf=0.0)
    is_known, certain = not np.isnan(p).any(), (is_valid or not (p_width + q_width > 0).any()) and not capped.any()
    if np.isnan(p + q).any():
        default = default_outputs(devices)
        allowed = default.real.clip(-last.import_kw, last.export_kw) if len(last.export_kw) else default.real
        p, q = np.where(np.isnan(p), allowed, p), np.where(np.isnan(q), default.imag, q)
    own = readings.where(readings.table == DEVICES)
    judged = Judged.by(own, live[own.row], absurd[own.row])
    is_known, certain = is_known or is_given, certain or is_given
    return Outputs(p + 1j * q, is_known, certain, capped, doubt * (not is_given), warnings, judged)


def site_warnings(ids: list[str], readings: Readings, last: Setpoints, time: float) -> list[Notice]:
    """Return a warning for the sites whose meters show a power outside their last envelope."""
    if not len(last.site_kw) or time > last.valid_until:
        return []
    own = readings.where((readings.table == SITES) & (readings.measures == ACTIVE_POWER))
    limit = last.site_kw.reshape(2, -1)[np.where(own.value < 0, EXPORT, IMPORT), own.row]
    if not len(rows := own.row[abs(own.value) > limit + FOLLOWS_WITHIN * np.maximum(limit, LEAST_SITE_KW)]):
        return []
    message = (
        "The limits hold only if every site stays inside its envelope. The meters of these sites are outside their "
        f"last envelope by over {FOLLOWS_WITHIN:.0%}: {name_some([ids[row] for row in rows.tolist()])}."
    )
    return [Notice(code="setpoint_not_followed", message=message)]


def _decided_by_curves(devices: Injections) -> Flags:
    """Mark the devices whose P may be below its setpoint of their own accord, and those whose Q has no setpoint."""
    marked = np.zeros((2, len(devices.ids)), np.bool_)
    for own, rows in by_behaviour(devices):
        marked[P, rows] = bool(own.volt_var or own.volt_watt or not own.controllable)
        marked[Q, rows] = bool(own.volt_var or own.watt_var)
    return marked


def _implausible(devices: Injections, p: Floats, q: Floats) -> Flags:
    """Mark the outputs that are beyond the rating, or in a direction that the kind of device cannot go."""
    kinds, standby = np.array(devices.kinds), STANDBY * devices.s_max
    only_gives = np.isin(kinds, GENERATING) & (devices.p_range[:, LOW] >= 0)
    only_draws = (kinds == "load") & (devices.p_range[:, HIGH] <= 0)
    if devices.storage:
        only_gives[devices.storage.row] = False
    too_much = np.fmax(abs(p), abs(q)) > MOST_OUTPUT * devices.s_max
    impossible: Flags = too_much | (only_gives & (p < -standby)) | (only_draws & (p > standby))
    return impossible


def _within(value: Floats, low: Floats, high: Floats) -> Floats:
    """Clip the values to their ranges. A range of zero width gives its value even where `value` is NaN."""
    return np.where(low == high, low, np.clip(value, low, high))


def _warnings(devices: Injections, absurd: Flags, astray: Flags, is_running: Flags, told: str) -> list[Notice]:
    too_much = (
        f"A measured output is not used if it is over {MOST_OUTPUT:g} times the rating, or has a sign that the device "
        "cannot have. Injection is positive. Check the unit and the sign of"
    )
    off = (
        f"The limits hold only if every device follows its {told}. "
        f"These devices deviate from their last {told} by over {FOLLOWS_WITHIN:.0%} of their rating"
    )
    running = "These devices are out of service, so their measured outputs are not used, although they are not zero"
    findings = (
        ("implausible_meter", too_much, absurd),
        ("setpoint_not_followed", off, astray),
        ("meters_not_used", running, is_running),
    )
    return [
        Notice(code=code, message=f"{what}: {name_some([devices.ids[row] for row in which.nonzero()[0].tolist()])}.")
        for code, what, which in findings
        if which.any()
    ]
