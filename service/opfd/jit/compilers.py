"""Compiler pipelines that turn off three of Numba's defaults, which cost opfd's kernels run time or compile time.

First, Numba vectorises every loop that it can. A loop over records, or over the few entries of a sparse row, then
gathers and scatters its numbers, which is slower than taking them one at a time.

Second, it optimises every subroutine and generates machine code for it, and then does so again within each caller. Only
the copy within the caller is ever run.

Third, it compiles a subroutine, or one of its own functions, again for each caller that differs in any option.
"""

from typing import Any

from numba import config
from numba.core import codegen, compiler


class _ForLinking(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A library whose code is only linked into its callers, and never passed to the execution engine."""

    def _optimize_final_module(self) -> None:
        if config.LOOP_VECTORIZE:  # vectorise here, because the callers are compiled without vectorisation
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> "_ForLinking":
        """Stand in for the code generator, which Numba asks for only to call `set_env`."""
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Do nothing. A subroutine touches no Python object, so it needs no environment."""


class _Options(compiler.Flags):  # type: ignore[misc]
    """Compiler flags that compare equal if a called function would inherit the same settings from them.

    The arithmetic flags are not compared, because they are the same for all of opfd's kernels.
    """

    def __hash__(self) -> int:
        return hash((self.nrt, self.forceinline))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Options) and (self.nrt, self.forceinline) == (other.nrt, other.forceinline)


class OfKernel(compiler.Compiler):  # type: ignore[misc]
    """The compiler pipeline for a kernel. It does not vectorise loops."""

    vectorises = False

    def compile_extra(self, function: Any) -> Any:
        """Compile a function with loop vectorisation set as this class asks.

        The setting is global, but Numba compiles one function at a time, so no other function sees it.
        """
        self.state.flags = _Options(self.state.flags)
        before, config.LOOP_VECTORIZE = config.LOOP_VECTORIZE, self.vectorises
        try:
            return super().compile_extra(function)
        finally:
            config.LOOP_VECTORIZE = before


class OfSubroutine(OfKernel):
    """The compiler pipeline for a subroutine, which gets machine code only within its callers."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _ForLinking(self.state.targetctx.codegen(), "subroutine")


class OfVectorLoop(OfSubroutine):
    """The compiler pipeline for a subroutine whose loops are vectorised."""

    vectorises = True
