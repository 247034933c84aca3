"""A solve that stops short gives safe setpoints, with the power flow that they give."""

from types import SimpleNamespace

import numpy as np
import pytest

from opfd.solver import bus_subproblem, settings
from opfd.solver.newton.ordering import find_pattern, steps_between_polls
from opfd.studies import fallback
from tests.support.grids import random_snapshot
from tests.support.replay import replay, setpoints_of
from tests.support.solving import changed, powers, solved, street, warm_up, warnings_of
from tests.support.verdicts import KEPT, misreported

STOPS = {
    "time_limit": {"time_limit_s": 1e-9},
    "iteration_limit": {"max_iterations": 2},
    "stalled": {"multiplier_tolerance": 1e6},
}


def large_street():
    """So large that the compiled solver looks at the clock before it is done."""
    snapshot = street()
    for i in range(4000):
        snapshot["buses"].append({"id": f"end-{i}", "vn_kv": 20})
        snapshot["lines"].append({"id": f"stub-{i}", "from_bus": "mv", "to_bus": f"end-{i}", "r_ohm": 1, "x_ohm": 1})
    return snapshot


@pytest.mark.parametrize("status", STOPS)
@pytest.mark.parametrize("formulation", ["bus", "line_end"])
def test_the_setpoints_keep_the_limits_and_the_warning_says_why_it_stopped(status, formulation):
    snapshot = large_street() if (status, formulation) == ("time_limit", "bus") else street()
    result = solved(snapshot, formulation=formulation, **STOPS[status])
    flow = replay(snapshot, setpoints_of(result))

    assert (result["status"], result["within_limits"], result["violations"]) == (status, True, [])
    assert flow.worst <= KEPT
    assert misreported(snapshot, result, flow) is None
    assert 0 < result["welfare"] < solved(snapshot)["welfare"]
    assert next(iter(STOPS[status])) in warnings_of(result)[status]
    assert result["binding"] == []
    assert {bus["price_p"] for bus in result["buses"]} == {None}


def test_with_no_safe_point_known_each_device_is_nearest_zero():
    snapshot = changed(street(), "devices", p_min_kw=18)
    snapshot = changed(snapshot, "devices", "pv-s1", q_min_kvar=2)
    snapshot = changed(snapshot, "devices", "pv-s2", p_min_kw=0, pf_min=0.8, q_max_kvar=-3)
    result = solved(snapshot, max_iterations=1)

    assert (result["status"], result["within_limits"]) == ("iteration_limit", False)
    np.testing.assert_allclose(powers(result), [(18, 0), (18, 0), (18, 0), (18, 2), (4, -3)], atol=1e-9)
    assert result["violations"][0]["limit"] == "v_max"
    assert misreported(snapshot, result, replay(snapshot, setpoints_of(result))) is None
    assert "nearest zero" in warnings_of(result)["iteration_limit"]


def test_a_stop_without_any_power_flow_does_not_claim_that_none_exists():
    result = solved(changed(street(), "loads", p_kw=2000), max_iterations=1)
    assert (result["status"], result["within_limits"]) == ("iteration_limit", False)
    assert warnings_of(result)["no_power_flow"].startswith("No power flow was found")


@pytest.mark.parametrize("seed", range(12))
def test_on_random_grids_within_limits_tells_the_truth(seed):
    snapshot = random_snapshot(seed, buses=15)
    result = solved(snapshot, max_iterations=1 + seed % 3)
    flow = replay(snapshot, setpoints_of(result))

    assert result["within_limits"] == (flow is not None and flow.worst <= KEPT)
    if flow is not None:
        assert misreported(snapshot, result, flow) is None
        assert all(excess <= 1e-9 for (table, _, _), excess in flow.excess.items() if table == "devices")


def test_past_twice_the_time_limit_only_the_power_flow_at_rest_is_sought(monkeypatch):
    """On a clock that moves a second with each Newton step and each power flow."""
    warm_up()
    clock, flows = SimpleNamespace(now=0.0), []

    def ticking(work, log):
        def timed(*arguments):
            clock.now += 1
            log.append(clock.now)
            return work(*arguments)

        return timed

    for module in (settings, fallback):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(bus_subproblem, "steps_between_polls", lambda _: 1)
    monkeypatch.setattr(settings.Clock, "expired_after", ticking(settings.Clock.expired_after, []))
    monkeypatch.setattr(fallback, "flow_at", ticking(fallback.flow_at, flows))

    result = solved(street(), time_limit_s=1.5)
    assert (result["status"], result["within_limits"], flows) == ("time_limit", True, [3])
    assert not powers(result).any()
    assert solved(street(), time_limit_s=5.5)["welfare"] > 0


def test_a_meshed_grid_looks_at_the_clock_after_every_step():
    lattice = np.arange(900).reshape(30, 30)
    ends = np.r_[
        np.c_[lattice[1:].ravel(), lattice[:-1].ravel()], np.c_[lattice[:, 1:].ravel(), lattice[:, :-1].ravel()]
    ]
    chain = np.c_[np.arange(899), np.arange(1, 900)]
    meshed, radial = (steps_between_polls(find_pattern(900, pairs, 10**8)[0]) for pairs in (ends, chain))
    assert meshed == 1 < radial
