"""Checks of the `taps` option that apply to every format."""

from opfd.formats.declaration import all_formats
from opfd.grid.model import Grid
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice

MOST_TAP_POSITIONS = 100_000  # of all taps together


def tap_warnings(network: Grid, options: ReadOptions) -> list[Notice]:
    """Return a warning if the options ask to optimise taps and the grid has no tap changer."""
    if options.taps != "optimised" or network.tap_changers:
        return []
    reason = all_formats()[network.format].why_no_taps
    return [Notice(code="ignored_option", message=f"taps=optimised has no effect: {reason}.")]


def check_position_count(count: int) -> None:
    """Raise InputError if the taps have too many positions. Call it before building a branch for each position."""
    if count > MOST_TAP_POSITIONS:
        message = f"The taps to optimise have {count:,} positions in total, and opfd takes at most"
        raise InputError(413, f"{message} {MOST_TAP_POSITIONS:,}. Narrow their ranges, or use taps=held.")
