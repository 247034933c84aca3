"""Tuples that kernels take by address, and the versions of the kernels that follow from their types."""

import weakref
from typing import NamedTuple

import numba
import numpy as np
import orjson

from opfd.formats.load import load_network
from opfd.grid.network_models import build_case
from opfd.jit import pinning
from opfd.jit.pinning import pinned
from opfd.schemas.options import Options
from opfd.solver import driver
from opfd.solver.balanced import precompile
from opfd.solver.balanced.records import Balanced
from opfd.solver.network_models import build_model
from opfd.solver.newton.model import WELFARE
from tests.support.solving import solved, street


def is_balanced_model(address):
    return "network" in address.of.fields and address.field("network").of.instance_class is Balanced


def test_the_second_core_compiles_the_very_versions_that_a_solve_calls():
    solved(street())
    precompile.compile_steps()
    for kernel in precompile.FURTHER_ARGUMENTS:
        assert sum(map(is_balanced_model, (types[0] for types in kernel.signatures))) == 1


class Inner(NamedTuple):
    values: np.ndarray


class Outer(NamedTuple):
    factor: float
    inner: Inner


def scale(outer):
    outer.inner.values[0] *= outer.factor


def test_a_pinned_tuple_keeps_its_arrays_and_shares_them_with_python(monkeypatch):
    # Uncached: a worker that cannot import this file could not read a cache that names its classes.
    monkeypatch.setattr(pinning, "_pin_from_python", numba.njit(pinning._pin_from_python.py_func))
    values = np.array([2.0, 5.0])
    outer, alive = pinned(Outer(3.0, Inner(values))), weakref.ref(values)
    del values
    numba.njit(scale)(outer)
    assert alive().tolist() == [6, 5]
    del outer
    assert alive() is None


def test_a_models_arrays_are_freed_with_it_and_not_before():
    problem = build_case(load_network(orjson.dumps(street()), Options())).problem
    model = build_model(problem, driver.order(problem), WELFARE)
    nodes, before = model.nodes, model.nodes.copy()
    assert nodes.base.refcount == 2
    del model
    assert (nodes.base.refcount, nodes.tolist()) == (1, before.tolist())
