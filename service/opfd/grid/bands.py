"""Puts the options' voltage limits in place of a file's own, and checks the bands that result."""

import numpy as np

from opfd.arrays import Floats
from opfd.grid.balanced.network import Buses
from opfd.schemas.problem import InputError
from opfd.wording import name_some

Replacement = tuple[float | None, float | None]
"""The lower and the upper limit to impose, each None if the file's own stays."""

NO_REPLACEMENT: Replacement = (None, None)


def replaced_band(low: Floats, high: Floats, by: Replacement) -> tuple[Floats, Floats]:
    """Return these voltage limits with those of `by` in their place.

    A band of zero width stays. It holds a voltage, which the solve would otherwise be free to choose.
    """
    (least, most), is_held = by, low == high
    return (
        low if least is None else np.where(is_held, low, least),
        high if most is None else np.where(is_held, high, most),
    )


def refuse_empty_bands(buses: Buses) -> None:
    """Raise InputError if one limit from the options and one from the file leave a bus no voltage."""
    if empty := buses.ids_of((buses.v_min > buses.v_max).nonzero()[0]):
        raise InputError(
            422,
            "With the options v_min_pu and v_max_pu, the lower voltage limit is above the upper one at bus "
            f"{name_some(empty, bare=True)}.",
        )
