"""The default curves of grid codes, by the name that selects them. The snapshot's reference names their sources."""

import math

from opfd.grid.inverters import Points

_NOMINAL_VOLTS = 230
_COS_PHI_PIECES = 5


def _in_volts(*points: tuple[float, float]) -> Points:
    return tuple((volts / _NOMINAL_VOLTS, share) for volts, share in points)


def _q_of_u(power_factor: float) -> Points:
    """Return the Q(U) curve of VDE-AR-N 4105, which ends at the Q that this power factor gives at the rating."""
    most = math.sqrt(1 - power_factor**2)
    return (0.93, most), (0.97, 0.0), (1.03, 0.0), (1.07, -most)


def _cos_phi_of_p(power_factor: float) -> Points:
    """Return the cos φ(P) curve of VDE-AR-N 4105 as Q by P, in straight pieces at equal steps of φ.

    cos φ falls linearly from 1 at half of the full power to `power_factor` at full power, which takes the whole rating.
    """
    angles = [math.acos(power_factor) * piece / _COS_PHI_PIECES for piece in range(_COS_PHI_PIECES + 1)]
    powers = [power_factor * (1 + (1 - math.cos(angle)) / (1 - power_factor)) / 2 for angle in angles]
    return tuple((p, 0.0 - p * math.tan(angle)) for p, angle in zip(powers, angles, strict=True))


STANDARD_CURVES: dict[str, dict[str, Points]] = {
    "volt_var": {
        "ieee1547-a": ((0.9, 0.25), (1.0, 0.0), (1.1, -0.25)),
        "ieee1547-b": ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),
        "as4777-a": _in_volts((207, 0.44), (220, 0.0), (240, 0.0), (258, -0.6)),
        "as4777-b": _in_volts((205, 0.3), (220, 0.0), (235, 0.0), (255, -0.4)),
        "as4777-c": _in_volts((215, 0.44), (230, 0.0), (240, 0.0), (255, -0.6)),
        "as4777-nz": _in_volts((207, 0.6), (220, 0.0), (235, 0.0), (244, -0.6)),
        "vde4105": _q_of_u(0.9),
        "vde4105-small": _q_of_u(0.95),
    },
    "watt_var": {
        "ieee1547-a": ((-1.0, 0.44), (-0.5, 0.0), (0.5, 0.0), (1.0, -0.25)),
        "ieee1547-b": ((-1.0, 0.44), (-0.5, 0.0), (0.5, 0.0), (1.0, -0.44)),
        "vde4105": _cos_phi_of_p(0.9),
        "vde4105-small": _cos_phi_of_p(0.95),
    },
    "volt_watt": {
        "ieee1547-a": ((1.06, 1.0), (1.1, 0.0)),
        "ieee1547-b": ((1.06, 1.0), (1.1, 0.0)),
        "as4777-a": _in_volts((253, 1.0), (260, 0.2)),
        "as4777-b": _in_volts((250, 1.0), (260, 0.2)),
        "as4777-c": _in_volts((253, 1.0), (260, 0.2)),
        "as4777-nz": _in_volts((242, 1.0), (250, 0.2)),
    },
}
"""By field of `Behaviour`, the points of each named curve."""
