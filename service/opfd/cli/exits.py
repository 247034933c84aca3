"""The exit codes. Code 1 is not among them, because Python uses it for an internal error."""

from enum import IntEnum

from opfd.schemas.result import Result


class Exit(IntEnum):
    OK = 0
    REFUSED = 2  # argparse uses it for a wrong command line too
    INFEASIBLE = 3
    STOPPED_SHORT = 4
    INTERRUPTED = 130
    PIPE_CLOSED = 141


def exit_for(result: Result) -> Exit:
    if result.status == "optimal" and result.within_limits:
        return Exit.OK
    return Exit.INFEASIBLE if result.status == "infeasible" else Exit.STOPPED_SHORT
