"""Optimal power flow: a grid snapshot in, fair (P, Q) setpoints out.

`solve` and `validate` run in the caller's process, and `opfd.client` talks to a server. The solver is imported when it
is first used.
"""

from opfd.library import solve, validate
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from opfd.schemas.result import Result, Validation

__version__ = "0.1.0"

__all__ = ["InputError", "Options", "Result", "Validation", "__version__", "solve", "validate"]
