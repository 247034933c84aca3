"""A quick share of `python -m benchmarks.agreement`, and proof that its judge can find fault."""

import copy

import pytest

from tests.support.grids import random_snapshot
from tests.support.oddities import ODDITIES
from tests.support.replay import replay, setpoints_of
from tests.support.solving import changed, solved, street
from tests.support.verdicts import FAULTS, Kind, judge, peer_answer


@pytest.mark.parametrize("seed", range(30))
def test_ipopt_and_pandapower_find_no_fault(seed):
    snapshot = random_snapshot(seed)
    verdict = judge(snapshot, solved(snapshot), peer_answer(snapshot))
    assert verdict.kind not in FAULTS, verdict


def test_every_grid_gets_an_answer_and_on_most_a_limit_binds():
    snapshots = [random_snapshot(seed) for seed in range(200)]
    results = [solved(snapshot) for snapshot in snapshots]

    assert {name for snapshot in snapshots for name in snapshot["meta"]["oddities"]} == set(ODDITIES)
    assert [seed for seed, result in enumerate(results) if result["status"] not in ("optimal", "infeasible")] == []
    assert sum(any(limit["table"] != "devices" for limit in result["binding"]) for result in results) > 100
    assert sum(result["status"] == "infeasible" for result in results) > 5


def test_the_judge_names_each_kind_of_fault():
    snapshot = street()
    peer, right = peer_answer(snapshot), solved(snapshot)
    misreported = copy.deepcopy(right)
    misreported["buses"][3]["vm_pu"] -= 1e-4
    results = {
        Kind.SAME_OPTIMUM: right,
        Kind.FALSE_OPTIMAL: solved(changed(snapshot, "buses", v_max_pu=1.0501)),
        Kind.OPFD_WORSE: solved(changed(snapshot, "buses", v_max_pu=1.0499)),
        Kind.FALSE_INFEASIBLE: solved(changed(snapshot, "buses", v_min_pu=1.0499)),
        Kind.WRONG_REPORT: misreported,
        Kind.STALLED: solved(snapshot, max_iterations=1),
    }
    assert [judge(snapshot, result, peer).kind for result in results.values()] == list(results)


@pytest.mark.parametrize("seed", [180, 1777])
def test_rounding_in_the_last_steps_costs_no_optimum(seed):
    """In one, both ends of a line bind within the tolerance. In the other, busbar limits swamp the curvature."""
    snapshot = random_snapshot(seed)
    result = solved(snapshot)
    assert result["status"] == "optimal"
    assert judge(snapshot, result, peer_answer(snapshot)).kind not in FAULTS


@pytest.mark.parametrize("seed", [281, 392, 538])
def test_a_small_grid_with_several_optima_ends_at_the_best_known(seed):
    """Long steps from the flat start would end at a worse one."""
    snapshot = random_snapshot(seed)
    assert judge(snapshot, solved(snapshot), peer_answer(snapshot)).kind in (Kind.SAME_OPTIMUM, Kind.OPFD_BETTER)


def test_a_few_saddles_cost_no_verdict():
    """Its loads are typed in watts. The solve stalls if each saddle is mended at its own pivot."""
    assert solved(random_snapshot(1898))["status"] == "infeasible"


@pytest.mark.parametrize("seed", [11, 63, 93])
def test_a_steep_utility_under_an_export_ban(seed):
    """With α = 8 and next to nothing to share, prices end 10¹² times above those at the start."""
    snapshot = random_snapshot(seed)
    snapshot["sources"][0]["p_min_kw"], snapshot["loads"] = 0, snapshot["loads"][:1]
    result = solved(snapshot)
    assert result["status"] == "optimal"
    assert replay(snapshot, setpoints_of(result)).worst < 1e-5
