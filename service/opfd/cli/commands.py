"""One function per subcommand. Each function's docstring is that command's help text.

Each imports what it needs only when it runs, so that `--help` is quick and `serve` never loads the solver.
"""

import contextlib
import multiprocessing
import sys
from argparse import Namespace
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from opfd import library
from opfd.arguments import Model, options_of
from opfd.cli import files
from opfd.cli.exits import Exit, exit_for
from opfd.cli.names import with_names
from opfd.cli.terminal import CommandError, say, show_csv, show_json, show_lines
from opfd.cli.verdict import caveats, describe_result, describe_validation
from opfd.schemas.options import VALID_FOR_S, Options, ReadOptions
from opfd.schemas.result import (
    Envelope,
    LoadResult,
    Result,
    Setpoint,
    ShuntResult,
    SwitchingResult,
    TapResult,
    Validation,
)

TABLES: dict[str, type[BaseModel]] = {
    "setpoints": Setpoint,
    "taps": TapResult,
    "shunts": ShuntResult,
    "switching": SwitchingResult,
    "envelopes": Envelope,
    "loads": LoadResult,
}
HORIZON_TABLES = ("schedule", "periods")


def solve(args: Namespace) -> Exit:
    """Solve a snapshot, or a file of OpenDSS, MATPOWER, pandapower, CGMES or another tool. Needs no server."""
    options, (body, beside) = _options(Options, args), files.read_inputs(args.file, args.horizon, args.readings)
    if args.report == files.STANDARD_STREAM:
        raise CommandError("--report needs a file name, because the result goes to standard output.")
    if (args.csip or args.csv in ("envelopes", "site_envelopes")) and options.goal != "envelopes":
        raise CommandError(f"{'--csip' if args.csip else f'--csv {args.csv}'} needs --goal envelopes.")
    if args.report:
        files.check_target(args.report, args.file, *(table.name for table in beside.values()))

    if "detail" not in options.model_fields_set and (args.report or not (args.json or args.csv or args.csip)):
        options = options.model_copy(update={"detail": "causes"})

    from opfd import pipeline
    from opfd.cli.progress import progress_line

    library.warm_up(say)
    with progress_line(options.time_limit_s) as monitor:
        solved = pipeline.solve(body, options, monitor=monitor, beside=beside)
    document, names = solved.result, solved.checked[0].outcome.cases[0].grid.names
    result = Result.model_validate(document)
    try:
        if args.json:
            show_json(document)
        elif args.csv or args.csip:
            _export(document, args.csv, options)
            show_lines(caveats(result), sys.stderr)
        else:
            show_lines(describe_result(with_names(result, names), options.confidence_percent))
    finally:  # the report is wanted even if standard output has been closed
        if args.report:
            from opfd.report.html import render_report

            description = pipeline.describe_file(body, options, beside)
            files.write(args.report, render_report(description, options, document).encode())
    return exit_for(result)


def validate(args: Namespace) -> Exit:
    """Check a file without solving it, and list every fault."""
    options, (body, beside) = _options(ReadOptions, args), files.read_inputs(args.file, args.horizon, args.readings)

    from opfd import pipeline

    library.warm_up(say)
    document = pipeline.validate(body, options, beside)
    if args.json:
        show_json(document)
    else:
        show_lines(describe_validation(Validation.model_validate(document)))
    return Exit.OK


def convert(args: Namespace) -> Exit:
    """Write a file of OpenDSS, MATPOWER, pandapower, CGMES or another tool as a snapshot."""
    options, (body, beside) = _options(ReadOptions, args), files.read_inputs(args.file, args.horizon, args.readings)
    output = args.output or files.STANDARD_STREAM
    files.check_target(output, args.file, *(table.name for table in beside.values()))

    from opfd.formats.beside import convert

    snapshot, warnings = convert(body, options, beside)
    files.write(output, files.one_element_a_line(snapshot))
    for warning in warnings:
        say(f"Warning ({warning.code}): {warning.message}")
    return Exit.OK


def serve(args: Namespace) -> Exit:
    """Run the HTTP service until Ctrl-C or SIGTERM."""
    _refuse_on_windows("serve")

    from opfd.api import server

    with _explaining_settings():
        server.serve(args.host, args.port, args.workers, args.allow_unauthenticated)
    return Exit.OK


def worker(args: Namespace) -> Exit:
    """Run queued jobs for the services that have the same OPFD_BROKER_URL and OPFD_DATABASE_URL."""
    _refuse_on_windows("worker")

    from opfd.workers.celery_worker import run_worker

    with _explaining_settings():
        run_worker(args.workers)
    return Exit.OK


def gateway(args: Namespace) -> Exit:
    """Run the measurement loop between the service and a control system, over MQTT, IEC 104 or Modbus TCP."""
    from opfd.gateway import command
    from opfd.gateway.faults import SiteError

    try:
        if args.check:
            show_lines(command.check(Path(args.site)))
        else:
            with _explaining_settings():
                command.run(Path(args.site), args.dry_run)
    except SiteError as error:
        count = "1 fault" if len(error.faults) == 1 else f"{len(error.faults)} faults"
        show_lines([f"opfd: The site has {count}.", *(f"  {fault}" for fault in error.faults)], sys.stderr)
        return Exit.REFUSED
    return Exit.OK


def backup(args: Namespace) -> Exit:
    """Back up the whole database to one file. The service may be running."""
    from opfd.cli import backups

    with _explaining_settings():
        backups.back_up(args.file)
    return Exit.OK


def restore(args: Namespace) -> Exit:
    """Replace the database's contents with a backup, saving the old ones to a file. The service may be running."""
    from opfd.cli import backups

    with _explaining_settings():
        backups.restore(args.file)
    return Exit.OK


def compile_kernels(_args: Namespace) -> Exit:
    """Compile the solver's kernels now, so that no later start has to wait for that."""
    from opfd import pipeline
    from opfd.jit.compiled import CACHE_FOLDER, UNBALANCED, cache_is_complete

    beside = multiprocessing.get_context("spawn").Process(target=pipeline.warm_up_unbalanced, daemon=True)
    if not cache_is_complete(UNBALANCED):  # compile these in parallel, on a second core if there is one
        beside.start()
    library.warm_up(say)
    if beside.pid:
        beside.join()
    pipeline.warm_up_unbalanced()
    if not pipeline.kernels_are_compiled():
        raise CommandError(f"Cannot save the kernels in {CACHE_FOLDER}. Set OPFD_CACHE_DIR to a writable folder.")
    show_lines([f"The compiled kernels are in {CACHE_FOLDER}"])
    return Exit.OK


def _refuse_on_windows(command: str) -> None:
    """Refuse a command that starts worker processes, which need Unix sockets and process groups."""
    if sys.platform == "win32":
        raise CommandError(
            f"`opfd {command}` is not supported on Windows. Run it on Linux, for example in WSL or in the container "
            "image. `opfd solve` needs no service, and the Python client can use one on another machine."
        )


def _export(document: dict[str, Any], table: str | None, options: Options) -> None:
    """Print a table of the result as CSV, or with no table the sites' controls."""
    from opfd.api.site_controls import NO_SITES, site_controls, site_envelopes_csv

    if table in (None, "site_envelopes") and "site_envelopes" not in document:
        raise CommandError(NO_SITES)
    if table is None:
        show_json(site_controls(document, datetime.now(UTC), options.valid_for_s or VALID_FOR_S))
    else:
        show_csv(site_envelopes_csv(document) if table == "site_envelopes" else _as_csv(document, table))


def _as_csv(document: dict[str, Any], table: str) -> bytes:
    from opfd.api.exports import as_csv, columns_of
    from opfd.api.schedule_tables import schedule_csv

    if table == "loads" and table not in document:
        raise CommandError("--csv loads needs --detail full, and either --goal state or loads that are uncertain.")
    if table in TABLES:
        rows = document.get(table, [])
        return as_csv(rows, columns_of(rows, TABLES[table]))
    if table not in document:
        raise CommandError(f"--csv {table} needs a snapshot with a horizon, or --horizon.")
    return schedule_csv(document, table)


def _options(model: type[Model], args: Namespace) -> Model:
    return options_of(model, {name: value for name, value in vars(args).items() if name in model.model_fields})


@contextlib.contextmanager
def _explaining_settings() -> Iterator[None]:
    """Turn a SettingsError into a CommandError, which is printed without a traceback."""
    from opfd.settings import SettingsError

    try:
        yield
    except SettingsError as error:
        raise CommandError(str(error)) from None
