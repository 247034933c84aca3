"""Checks of the options `taps`, `switches` and `controls` that apply to every format."""

from typing import Any

from opfd.formats.declaration import all_formats
from opfd.grid.model import Grid
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice
from opfd.wording import name_some

MOST_TAP_POSITIONS = 100_000  # of all taps together
MOST_SWITCHABLES, MOST_OPEN_SWITCHABLES = 20_000, 1_000


def option_warnings(network: Grid, options: ReadOptions) -> list[Notice]:
    """Return a warning for each of the three options that has no effect on this grid. Raises InputError."""
    return _tap_warnings(network, options) + _switch_warnings(network, options) + _control_warnings(network, options)


def _tap_warnings(network: Grid, options: ReadOptions) -> list[Notice]:
    """Return a warning if the options ask to optimise taps and the grid has no tap changer."""
    if not options.optimises_taps or network.tap_changers:
        return []
    reason = all_formats()[network.format].why_no_taps
    return [Notice(code="ignored_option", message=f"taps={options.taps} has no effect: {reason}.")]


def _switch_warnings(network: Grid, options: ReadOptions) -> list[Notice]:
    """Return a warning if `switches=optimised` finds nothing to switch. Raises InputError if there is too much."""
    count, opened = len(network.switchables), sum(not one.posted for one in network.switchables)
    if count > MOST_SWITCHABLES or opened > MOST_OPEN_SWITCHABLES:
        message = (
            f"{count:,} lines and switches are switchable, of which {opened:,} are open. opfd takes at most "
            f"{MOST_SWITCHABLES:,} and {MOST_OPEN_SWITCHABLES:,}. Mark fewer as switchable, or use switches=held."
        )
        raise InputError(413, message)
    if options.switches != "optimised" or count:
        return []
    reason = all_formats()[network.format].why_no_switches
    return [Notice(code="ignored_option", message=f"switches=optimised has no effect: {reason}.")]


def _control_warnings(network: Grid, options: ReadOptions) -> list[Notice]:
    """Return a warning if the options ask to follow controls and the file has none that opfd can follow."""
    if options.controls != "followed":
        return []
    has_curves = network.format != "snapshot" and network.devices.behaviours
    if has_curves or (isinstance(network, Feeder) and network.capacitor_controls):
        return []
    reason = all_formats()[network.format].why_no_controls
    return [Notice(code="ignored_option", message=f"controls=followed has no effect: {reason}.")]


def bank_warnings(network: Grid, snapshot: dict[str, Any]) -> list[Notice]:
    """Return warnings if the snapshot of this grid has lost the controls or the steps of its banks."""
    notices = []
    if isinstance(network, Feeder) and network.capacitor_controls:
        names = name_some([network.lines[one.line].id for one in network.capacitor_controls])
        what = "follow the horizon" if network.horizon else "keep the step at which they settled"
        message = f"A snapshot has no capacitor controls. These banks {what}: {names}."
        notices.append(Notice(code="regulators_fixed", message=message))
    stepped = {shunt["id"] for shunt in snapshot.get("shunts", ()) if "steps" in shunt}
    if lost := network.uneven_banks + [bank.id for bank in network.held_banks if bank.id not in stepped]:
        message = "A snapshot has steps only for a shunt whose steps are equal. These keep only their present power"
        notices.append(Notice(code="steps_left_out", message=f"{message}: {name_some(lost)}."))
    return notices


def check_position_count(count: int) -> None:
    """Raise InputError if the taps have too many positions. Call it before building a branch for each position."""
    if count > MOST_TAP_POSITIONS:
        message = f"The taps to optimise have {count:,} positions in total, and opfd takes at most"
        raise InputError(413, f"{message} {MOST_TAP_POSITIONS:,}. Narrow their ranges, or use taps=held.")
