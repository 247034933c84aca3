"""The `opfd` command."""

import io
import os
import sys
from collections.abc import Sequence

from opfd.cli.exits import Exit
from opfd.cli.parser import make_parser
from opfd.cli.terminal import CommandError, say, show_json, show_refusal
from opfd.schemas.problem import InputError
from opfd.threads import ONE_THREAD


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the terminal's encoding may lack a character of an id
    os.environ.update(ONE_THREAD | dict(os.environ))
    args = make_parser().parse_args(argv)
    try:
        code = args.run(args)
        sys.stdout.flush()
    except InputError as error:
        show_refusal(error)
        if getattr(args, "json", False):
            show_json(error.problem())
        return Exit.REFUSED
    except CommandError as error:
        say(f"opfd: {error}")
        return Exit.REFUSED
    except KeyboardInterrupt:
        say("Interrupted.")
        return Exit.INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python's flush at exit would fail too
        return Exit.PIPE_CLOSED
    return int(code)
