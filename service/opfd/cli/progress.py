"""Shows the progress of a long solve on one line of the terminal."""

import contextlib
import sys
from collections.abc import Iterator

from rich.console import Console
from rich.live import Live
from rich.text import Text

from opfd.pipeline import Monitor
from opfd.solver.settings import Progress

_QUIET_S = 0.3  # delay before the line appears; most solves end sooner
_REDRAW_S = 0.1


@contextlib.contextmanager
def progress_line(time_limit_s: float) -> Iterator[Monitor | None]:
    """Yield a monitor that draws the line, or None if standard error is not a terminal. Erase the line at the end."""
    if not sys.stderr.isatty():
        yield None
        return
    live = Live(console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False)
    due_s = _QUIET_S

    def monitor(progress: Progress) -> None:
        nonlocal due_s
        if progress.elapsed_s >= due_s:
            due_s = progress.elapsed_s + _REDRAW_S
            line = (
                f"Solving: {progress.elapsed_s:.1f} of {time_limit_s:g} s, iteration {progress.iteration}, "
                f"{progress.newton_steps} Newton steps, residual {progress.residual:.1e}"
            )
            live.start()
            live.update(Text(line, no_wrap=True), refresh=True)

    try:
        yield monitor
    finally:
        live.stop()
