"""A solve that starts from the last solution."""

import copy
import dataclasses
import random

import numpy as np
import pytest

from opfd.formats.load import convert
from opfd.schemas.options import ReadOptions
from tests.support import contract
from tests.support.grids import random_snapshot
from tests.support.opendss_feeders import random_feeder
from tests.support.replay import setpoints_of
from tests.support.solving import changed, newton_steps, powers, purposes, solved, solved_from, street


def a_second_later(snapshot, rng):
    """Every load and every available power moves by up to 2%."""
    snapshot = copy.deepcopy(snapshot)
    for table, fields in (("loads", ("p_kw", "q_kvar")), ("devices", ("p_max_kw",))):
        for row in snapshot[table]:
            if "p_min_kw" not in row:
                row |= {field: row[field] * rng.uniform(0.98, 1.02) for field in fields if field in row}
    return snapshot


def assert_as_if_cold(result, snapshot):
    cold = solved(snapshot)
    assert result["status"] == cold["status"]
    np.testing.assert_allclose(powers(result), powers(cold), atol=0.02)


def test_on_random_grids_it_takes_at_most_half_the_steps_to_an_optimum_as_good():
    shares, worse = [], []
    for seed in range(60):
        snapshot = random_snapshot(seed)
        first, warm = solved_from(None, snapshot)
        later = a_second_later(snapshot, random.Random(seed))
        (result, _), cold = solved_from(warm, later), solved(later)
        assert result["status"] == cold["status"], seed
        if first["status"] == cold["status"] == "optimal":
            shares.append(newton_steps(result) / newton_steps(cold))
            gap = (result["welfare"] - cold["welfare"]) / contract.stake(later, setpoints_of(cold))
            worse += [seed] * (gap < -1e-5)

    assert np.quantile(shares, 0.9) <= 0.5
    assert len(worse) <= 2, "but for a rare other local optimum"


def test_a_long_chain_of_small_changes_stays_warm_and_does_not_drift():
    snapshot, rng = street(), random.Random(0)
    cold, warm = solved_from(None, snapshot)
    steps = []
    for _ in range(100):
        snapshot = a_second_later(snapshot, rng)
        result, warm = solved_from(warm, snapshot)
        assert purposes(result) == ["warm"]
        steps.append(newton_steps(result))
    assert np.mean(steps) <= newton_steps(cold) / 2
    assert_as_if_cold(result, snapshot)


def test_after_a_heavy_cloud_it_stays_warm_and_takes_half_the_steps_in_all():
    steps = []
    for seed in range(60):
        snapshot = random_snapshot(seed)
        first, warm = solved_from(None, snapshot)
        for device in snapshot["devices"]:
            if "p_max_kw" in device and "p_min_kw" not in device:
                device["p_max_kw"] *= 0.8
        (result, _), cold = solved_from(warm, snapshot), solved(snapshot)
        assert result["status"] == cold["status"], seed
        if first["status"] == cold["status"] == "optimal":
            steps.append((newton_steps(result), newton_steps(cold), "cold" in purposes(result)))

    of_warm, of_cold, given_up = np.sum(steps, axis=0)
    assert of_warm <= of_cold / 2
    assert given_up <= 1


@pytest.mark.parametrize("seed", [25, 47])
def test_limits_that_a_cloud_makes_bind_on_a_feeder_are_found_together(seed):
    feeder = random_feeder(seed)
    snapshot, _ = convert(feeder.script.encode(), ReadOptions(v_min_pu=feeder.band[0], v_max_pu=feeder.band[1]))
    cold, warm = solved_from(None, snapshot)
    for device in snapshot["devices"]:
        device["p_max_kw"] *= 0.95
    result, _ = solved_from(warm, snapshot)
    assert (result["status"], purposes(result)) == ("optimal", ["warm"])
    assert newton_steps(result) <= 0.6 * newton_steps(cold)


@pytest.mark.parametrize(
    "later",
    [
        changed(street(), "sources", vm_pu=1.0),
        changed(street(), "sources", va_deg=120),
        changed(street(), "transformers", tap_pos=1, tap_step_percent=2.5),
        changed(street(), "devices", p_max_kw=0),
        changed(street(), "devices", "pv-n3", in_service=False),
        changed(street(), "devices", "pv-n3", pf_min=None),
        changed(street(), "devices", p_min_kw=18),
        changed(street(), "lines", "to-s1", i_max_a=None),
    ],
)
def test_a_large_change_and_its_reversal_give_the_cold_answers(later):
    _, warm = solved_from(None, street())
    result, warm = solved_from(warm, later)
    assert_as_if_cold(result, later)
    assert_as_if_cold(solved_from(warm, street())[0], street())


@pytest.mark.parametrize(
    "later", [changed(street(), "lines", "to-n3", in_service=False), changed(street(), "lines", "to-n3", from_bus="s2")]
)
def test_after_a_change_of_topology_it_starts_cold(later):
    result, _ = solved_from(solved_from(None, street())[1], later)
    assert purposes(result) == ["cold"]
    assert_as_if_cold(result, later)


def test_a_warm_start_that_fails_is_followed_by_a_cold_one():
    _, warm = solved_from(None, street())
    spoilt = warm.memory.solution._replace(variables=warm.memory.solution.variables * np.nan)
    result, _ = solved_from(dataclasses.replace(warm, memory=warm.memory._replace(solution=spoilt)), street())

    assert purposes(result) == ["warm", "cold"]
    assert_as_if_cold(result, street())


def test_line_end_always_starts_cold():
    result, _ = solved_from(solved_from(None, street())[1], street(), formulation="line_end")
    assert purposes(result) == ["cold"]
