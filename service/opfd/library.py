"""`opfd.solve` and `opfd.validate`, which run the service's pipeline in the caller's process."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any

from opfd.arguments import Csv, Grid, body_of, options_of, tables_of
from opfd.schemas.options import Options, ReadOptions
from opfd.schemas.result import Result, Validation

_log = logging.getLogger("opfd")
_warming = threading.Lock()
_warm = threading.Event()


def solve(grid: Grid, *, horizon: Csv | None = None, readings: Csv | None = None, **options: Any) -> Result:
    """Solve a snapshot, or a file of OpenDSS, MATPOWER, pandapower, CGMES or another tool, from a flat start.

    `grid` is a path, a file's content as bytes, or a snapshot as a mapping. `options` are the fields of `Options`.
    `horizon` and `readings` are tables in CSV, each as a path or as bytes.
    A result is returned even if no optimum was found, so check its `status` and `within_limits`.
    Raises InputError for an invalid grid or option, and OSError for a file that cannot be read.
    """
    from opfd import pipeline

    checked, body = options_of(Options, options), body_of(grid)
    beside = tables_of(horizon=horizon, readings=readings)
    warm_up()
    return Result.model_validate(pipeline.solve(body, checked, beside=beside).result)


def validate(grid: Grid, *, horizon: Csv | None = None, readings: Csv | None = None, **options: Any) -> Validation:
    """Check a grid without solving it, and raise the same errors as `solve`.

    `options` are the fields of `ReadOptions`.
    """
    from opfd import pipeline

    checked, body = options_of(ReadOptions, options), body_of(grid)
    beside = tables_of(horizon=horizon, readings=readings)
    warm_up()
    return Validation.model_validate(pipeline.validate(body, checked, beside))


def warm_up(say: Callable[[str], object] = _log.warning) -> None:
    """Load or compile the kernels once per process, so that this time never counts against a time limit.

    `say` is called with a message for the user before compiling starts.
    """
    from opfd import pipeline
    from opfd.jit import compiled

    @contextlib.contextmanager
    def announced() -> Iterator[None]:
        say("Compiling the kernels for unbalanced grids. This happens once and takes up to a minute.")
        yield

    with _warming:
        compiled.while_compiling = announced
        if not _warm.is_set():
            if not pipeline.kernels_are_compiled():
                say("Compiling the solver's kernels. This happens once and takes up to a minute.")
            pipeline.warm_up()
            _warm.set()
