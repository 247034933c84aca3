"""The limit on the length of a horizon, which depends on the size of the grid."""

from collections.abc import Mapping

from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_BUS_PERIODS, MAX_ELEMENT_PERIODS, MAX_PERIODS, UNBALANCED_BUS


def limit_periods(periods: int, counts: Mapping[str, int], *, is_unbalanced: bool) -> None:
    """Raise InputError if a horizon has too many periods for a grid with these numbers of elements, by table."""
    buses, devices, elements = counts["buses"], counts["devices"], sum(counts.values())
    weight = UNBALANCED_BUS if is_unbalanced else 1
    each = f", of which an unbalanced one counts as {weight}," if is_unbalanced else ""
    limits = [
        (1, MAX_PERIODS, ""),
        (buses * weight, MAX_BUS_PERIODS, f"its {buses:,} buses{each}"),
        (devices, MAX_BUS_PERIODS, f"its {devices:,} devices"),
        (elements, MAX_ELEMENT_PERIODS, f"its {elements:,} elements"),
    ]
    most, product, what = min((product // max(count, 1), product, what) for count, product, what in limits)
    if periods > most:
        why = f" for this grid: the number of periods times {what} may be at most {product:,}" if what else ""
        detail = f"The horizon has {periods:,} periods, and opfd takes at most {most:,}{why}."
        raise InputError(413, f"{detail} Take longer steps, or look less far ahead.")
