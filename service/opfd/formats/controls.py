"""What the options ask of a grid in any format, beyond how it is read."""

from opfd.grid.model import Grid
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice

MOST_TAP_POSITIONS = 100_000  # of all taps together

_WHY_NO_TAPS = {
    "snapshot": "no transformer in service has tap_min, a higher tap_max and tap_step_percent",
    "matpower": "a MATPOWER case gives no range for any tap. Convert it to a snapshot, and add the ranges",
    "pandapower": "no transformer in service has a tap changer with tap_min and a higher tap_max",
    "opendss": "no transformer in service has a RegControl that is enabled",
}


def tap_warnings(network: Grid, options: ReadOptions) -> list[Notice]:
    if options.taps != "optimised" or network.tap_changers:
        return []
    return [Notice(code="ignored_option", message=f"taps=optimised has no effect: {_WHY_NO_TAPS[network.format]}.")]


def check_position_count(count: int) -> None:
    """For a reader to call before it builds a branch for each."""
    if count > MOST_TAP_POSITIONS:
        message = f"The taps to optimise have {count:,} positions together; the most that opfd takes is"
        raise InputError(413, f"{message} {MOST_TAP_POSITIONS:,}. Narrow their ranges, or use taps=held.")
