"""Tuples that kernels take by address, and the versions of the kernels that follow from their types."""

import gc
from typing import NamedTuple

import numpy as np

from opfd import compiled
from opfd.pinning import pinned
from opfd.solver.balanced import precompile
from opfd.solver.balanced.records import Balanced
from tests.support.solving import solved, street


def test_the_second_core_compiles_the_very_versions_that_a_solve_calls():
    solved(street())
    precompile.compile_steps()
    for kernel in precompile.FURTHER_ARGUMENTS:
        assert sum(types[0].field("network").of.instance_class is Balanced for types in kernel.signatures) == 1


class Inner(NamedTuple):
    values: np.ndarray


class Outer(NamedTuple):
    factor: float
    inner: Inner


def scale(outer):
    outer.inner.values[0] *= outer.factor


def test_a_pinned_tuple_keeps_its_arrays_and_shares_them_with_python():
    outer = pinned(Outer(3.0, Inner(np.array([2.0, 5.0]))))
    gc.collect()
    compiled.kernel(scale)(outer)
    assert outer.inner.values.tolist() == [6, 5]
