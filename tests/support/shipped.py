"""What the tests of MATPOWER's and pandapower's own networks share."""

import os
from typing import NamedTuple

import pytest

from opfd.pipeline import solve
from opfd.schemas.options import Options
from tests.support.ipopt import Program
from tests.support.verdicts import SECOND_TRIES

SLOW = pytest.mark.skipif(not os.environ.get("ALL_NETWORKS"), reason="slow; set ALL_NETWORKS=1")
SAME_COST = 3e-5


class Infeasible(NamedTuple):
    cause: str
    mends: tuple  # the changes that take the cause away, after which there is an optimum


def cases(names, is_slow):
    return [pytest.param(name, marks=[SLOW] if is_slow(name) else []) for name in names]


def outcome(body):
    """The cost of the optimum, or else the status."""
    result = solve(body, Options(time_limit_s=3600, detail="setpoints")).result
    return -result["welfare"] if result["status"] == "optimal" else result["status"]


def assert_ipopt_agrees(circuit, expected):
    """With any of its usual settings, since it too finds only a local optimum."""
    program, found = Program(circuit), []
    for settings in ({}, *SECOND_TRIES):
        found.append(program.solver(**{"tol": 1e-8} | settings)())
        if isinstance(expected, Infeasible):
            if found[-1].verdict == "Infeasible_Problem_Detected":
                return
            assert not found[-1].converged
        elif found[-1].converged and -found[-1].objective == pytest.approx(expected, rel=SAME_COST):
            return
    pytest.fail(f"Ipopt: {[(answer.verdict, -answer.objective) for answer in found]}")
