"""The command line's parser. The flags of `opfd solve` are generated from the fields of `Options`."""

import argparse
from collections.abc import Callable
from typing import get_args

from pydantic import BaseModel

from opfd import __version__
from opfd.cli import commands
from opfd.cli.exits import Exit
from opfd.schemas.fields import NO_UNIT
from opfd.schemas.options import Options, ReadOptions

_EXIT_CODES = (
    f"Exit code: {Exit.OK} optimal, {Exit.REFUSED} input refused, {Exit.INFEASIBLE} infeasible, "
    f"{Exit.STOPPED_SHORT} stopped short of the optimum."
)
_WORKERS = "The number of solver processes (OPFD_WORKERS; by default one per usable core, up to 8)."


def make_parser() -> argparse.ArgumentParser:
    about = "Optimal power flow: a grid snapshot in, fair (P, Q) setpoints out."
    parser = argparse.ArgumentParser(prog="opfd", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"opfd {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: Callable[[argparse.Namespace], Exit]) -> argparse.ArgumentParser:
        # Without abbreviations, a flag that is added later cannot change the meaning of a script.
        subparser = subparsers.add_parser(name, help=run.__doc__, description=run.__doc__, allow_abbrev=False)
        subparser.set_defaults(run=run)
        return subparser

    solve = _reading(command("solve", commands.solve), Options)
    output = solve.add_mutually_exclusive_group()
    output.add_argument("--json", action="store_true", help="Print the result as JSON, as /v1/solve returns it.")
    tables = [*commands.TABLES, "site_envelopes", *commands.HORIZON_TABLES]
    output.add_argument("--csv", choices=tables, type=str.lower, help="Print this table of the result as CSV.")
    output.add_argument("--csip", action="store_true", help="Print the sites' envelopes as controls for CSIP-AUS.")
    solve.add_argument("--report", metavar="OUT.html", help="Also write the result as a self-contained web page.")
    solve.epilog = _EXIT_CODES

    validate = _reading(command("validate", commands.validate), ReadOptions)
    validate.add_argument("--json", action="store_true", help="Print the answer as JSON, as /v1/validate returns it.")

    convert = _reading(command("convert", commands.convert), ReadOptions)
    convert.add_argument("-o", "--output", metavar="OUT.json", help="Write to this file, not to standard output.")

    _serving(command("serve", commands.serve))
    command("worker", commands.worker).add_argument("--workers", type=int, metavar="N", help=_WORKERS)
    _gateway(command("gateway", commands.gateway))
    backup, restore = command("backup", commands.backup), command("restore", commands.restore)
    backup.add_argument("file", metavar="FILE", help="The backup to write; - for standard output.")
    restore.add_argument("file", metavar="FILE", help="The backup to read; - for standard input.")
    backup.epilog = restore.epilog = "The database is the one that OPFD_DATA_DIR or OPFD_DATABASE_URL names."
    command("compile", commands.compile_kernels)
    return parser


def _reading(parser: argparse.ArgumentParser, model: type[BaseModel]) -> argparse.ArgumentParser:
    """Add the FILE argument, the tables beside it, and a flag for each field of `model`."""
    about = "A grid file, plain or gzipped; an OpenDSS master script, folder or ZIP; or - for standard input."
    parser.add_argument("file", metavar="FILE", help=about)
    parser.add_argument("--horizon", metavar="FILE.csv", help="A forecast for the grid, as a table in CSV.")
    parser.add_argument("--readings", metavar="FILE.csv", help="Readings to apply to the grid, as a table in CSV.")
    group = parser.add_argument_group("options shared with the HTTP API")
    for name, field in model.model_fields.items():
        choices = get_args(field.annotation)
        unit = field.json_schema_extra.get("x-unit") if isinstance(field.json_schema_extra, dict) else NO_UNIT
        default = f"{field.default:g}" if isinstance(field.default, float) else str(field.default)
        text = f"{field.description} Default: {default}{'' if unit == NO_UNIT else f' {unit}'}."
        text = str(field.description) if field.default is None else text
        free = "NAME" if str in choices else "TIME" if name.endswith("_time") else "N"
        group.add_argument(
            f"--{name.replace('_', '-')}",
            default=argparse.SUPPRESS,
            metavar="|".join(choices) if choices and all(isinstance(one, str) for one in choices) else free,
            help=text.replace("%", "%%").replace("`", ""),
        )
    return parser


def _gateway(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `opfd gateway`."""
    parser.add_argument("site", metavar="SITE.toml", help="The file that names the service, the links and the points.")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--check", action="store_true", help="Only list the faults of the site and its point table.")
    mode.add_argument("--dry-run", action="store_true", help="Read and post, but write nothing to the devices.")


def _serving(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `opfd serve`."""
    parser.add_argument("--host", help="The address to listen on (OPFD_HOST; by default 127.0.0.1).")
    parser.add_argument("--port", type=int, help="The port; 0 takes a free one (OPFD_PORT; by default 8000).")
    parser.add_argument("--workers", type=int, metavar="N", help=_WORKERS)
    parser.add_argument(
        "--allow-unauthenticated",
        action="store_true",
        default=None,
        help="Accept other machines' requests even without API keys (OPFD_ALLOW_UNAUTHENTICATED).",
    )
