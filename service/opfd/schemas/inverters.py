"""The fields of a device that say how it behaves by itself: its curves, and the setpoints that it accepts."""

from typing import Annotated

from pydantic import Field

from opfd.schemas.fields import about
from opfd.schemas.inputs import LARGEST, Strict

MOST_POINTS = 20
MOST_P_STEPS = 21

_Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
_Point = Annotated[list[_Number], Field(min_length=2, max_length=2)]
_Points = Annotated[list[_Point], Field(min_length=2, max_length=MOST_POINTS)]

_FORM = "Give [x, y] points with rising x, or the name of a standard's default."


class Inverter(Strict):
    """A device's own behaviour. Its curves are linear between their points, and flat beyond them."""

    volt_var: str | _Points | None = about(
        f"The curve that Q follows, as a share of `s_max_kva`, by the voltage in pu. {_FORM}",
        [[0.92, 0.44], [0.98, 0], [1.02, 0], [1.08, -0.44]],
        "pu",
        default=None,
    )
    watt_var: str | _Points | None = about(
        f"The curve that Q follows by P, both as shares of `s_max_kva`. It excludes `volt_var`. {_FORM}",
        [[0.5, 0], [1, -0.44]],
        "pu",
        default=None,
    )
    volt_watt: str | _Points | None = about(
        f"The curve that P stays below, as a share of `s_max_kva`, by the voltage in pu. {_FORM}",
        [[1.06, 1], [1.1, 0.2]],
        "pu",
        default=None,
    )
    controllable: bool | None = about(
        "Whether the device takes setpoints. If not, it gives all that it can under its curves.", True, default=True
    )
    p_steps: list[_Number] | None = about(
        "The only caps on P that the device accepts, as shares of `s_max_kva`. By default it accepts any.",
        [0, 0.3, 0.6, 1],
        "pu",
        default=None,
        min_length=1,
        max_length=MOST_P_STEPS,
    )
