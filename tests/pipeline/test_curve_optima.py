"""A quick share of `python -m benchmarks.curve_agreement`, and proof that its judge can find fault."""

import numpy as np
import pytest

from tests.support.curve_verdicts import judge, solved
from tests.support.curved_grids import VOLT_VAR, curved_grid
from tests.support.rounded_curves import exact, rounded
from tests.support.settling import settle
from tests.support.verdicts import Kind

BALANCED, UNBALANCED = (1, 4, 8, 10, 40), (3, 6, 18)


@pytest.mark.parametrize("seed", BALANCED + UNBALANCED)
def test_ipopt_finds_the_same_optimum_and_the_exact_curves_keep_the_limits(seed):
    snapshot = curved_grid(seed)
    kind, evidence, excess = judge(seed, snapshot, solved(snapshot))
    assert kind is Kind.SAME_OPTIMUM, evidence
    assert max(excess) < 1e-4


@pytest.mark.parametrize("seed", [2, 9])
def test_ipopt_agrees_that_no_setpoints_keep_the_limits(seed):
    snapshot = curved_grid(seed)
    assert judge(seed, snapshot, solved(snapshot)).kind is Kind.BOTH_INFEASIBLE


@pytest.mark.parametrize(("seed", "fault"), [(1, Kind.FALSE_OPTIMAL), (3, Kind.WRONG_REPORT)])
def test_the_judge_refuses_an_optimum_on_other_curves(seed, fault):
    snapshot = curved_grid(seed)
    others = [device | {"volt_var": [[1, -0.01], [2, -0.01]]} for device in snapshot["devices"]]
    others = [{key: value for key, value in device.items() if key != "watt_var"} for device in others]
    verdict = judge(seed, snapshot, solved(snapshot | {"devices": others}))
    assert verdict.kind is fault
    assert "curve" in verdict.evidence


def test_the_reference_rounds_only_the_corners():
    beside = np.array([0.9, 0.95, 1, 1.0194, 1.0206, 1.1])
    assert [rounded(VOLT_VAR, vm, 3e-4) for vm in beside] == pytest.approx(exact(VOLT_VAR, beside), abs=1e-12)
    assert rounded(VOLT_VAR, 1.02, 3e-4) == pytest.approx(-5.5e-4)


def test_a_device_settles_where_an_undamped_one_would_hunt():
    """The voltage is 1.05 + 0.2 Q and the curve gives Q = −50 (V − 1.02), so Q is −1.5 / 11."""
    device = {"id": "roof", "s_max_kva": 1, "volt_var": [[1.02, 0], [1.03, -0.5]]}
    outputs = settle([device], {"roof": (0.5, 0)}, lambda outputs: [1.05 + 0.2 * outputs["roof"][1]])
    assert outputs["roof"] == pytest.approx((0.5, -1.5 / 11), abs=1e-6)
