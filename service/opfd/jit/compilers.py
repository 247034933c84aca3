"""Three things that Numba does by default, and that cost our kernels time.

It turns every loop that it can into vector instructions. A loop over records, or over the few entries of a sparse row,
then gathers and scatters its numbers, which is slower than taking them one at a time.

It optimises every subroutine and makes machine code of it, and then again within each caller. Only the latter is
ever run.

And it compiles a subroutine, or one of its own functions, anew for each caller that differs in any option.
"""

from typing import Any

from numba import config
from numba.core import codegen, compiler


class _ForLinking(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that the execution engine never gets."""

    def _optimize_final_module(self) -> None:
        if config.LOOP_VECTORIZE:  # which its callers will not do for it
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> "_ForLinking":
        """Numba asks for it only to call `set_env`."""
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """A subroutine touches no Python object, and needs none."""


class _Options(compiler.Flags):  # type: ignore[misc]
    """Equal if a function that is called inherits the same from them. All our kernels have one kind of arithmetic."""

    def __hash__(self) -> int:
        return hash((self.nrt, self.forceinline))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Options) and (self.nrt, self.forceinline) == (other.nrt, other.forceinline)


class OfKernel(compiler.Compiler):  # type: ignore[misc]
    vectorises = False

    def compile_extra(self, function: Any) -> Any:
        """Numba compiles one function at a time, so no other sees the setting."""
        self.state.flags = _Options(self.state.flags)
        before, config.LOOP_VECTORIZE = config.LOOP_VECTORIZE, self.vectorises
        try:
            return super().compile_extra(function)
        finally:
            config.LOOP_VECTORIZE = before


class OfSubroutine(OfKernel):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _ForLinking(self.state.targetctx.codegen(), "subroutine")


class OfVectorLoop(OfSubroutine):
    vectorises = True
