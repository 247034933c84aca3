"""What opfd changes in Numba's compiler. A release of Numba could undo it in silence, and only cost time."""

import numpy as np
import pytest
from numba.core import event

from opfd.jit import compiled


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "CACHE_FOLDER", tmp_path / "kernels")


@pytest.mark.parametrize(("kind", "has_vectors"), [(compiled.vectorised, True), (compiled.in_place, False)])
def test_only_a_marked_loop_becomes_vector_instructions(kind, has_vectors):
    @kind
    def double(values):
        for i in range(len(values)):
            values[i] *= 2

    @compiled.kernel
    def caller(values):
        double(values)

    caller(values := np.arange(99.0))
    assert values.tolist() == list(range(0, 198, 2))
    assert (" x double>" in caller.inspect_llvm(caller.signatures[0])) == has_vectors


def test_a_subroutine_is_compiled_once_for_callers_of_two_kinds():
    @compiled.in_place
    def first(values):
        return values[0]

    @compiled.subroutine
    def between(values):
        return first(values)

    @compiled.kernel
    def caller(values):
        return first(values) + between(values)

    with event.install_recorder("numba:compile") as recorder:
        assert caller(np.array([4.0])) == 8
    begun = [one.data["dispatcher"].py_func for _, one in recorder.buffer if one.is_start]
    assert begun.count(first) == 1
