"""The default curves of grid codes, by the name that selects them. The snapshot's reference names their sources."""

from opfd.grid.inverters import Points

STANDARD_CURVES: dict[str, dict[str, Points]] = {
    "volt_var": {"ieee1547-b": ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))},
    "watt_var": {},
    "volt_watt": {},
}
"""By field of `Behaviour`, the points of each named curve."""
