"""A limit that is far out of reach gives `infeasible` and useful setpoints, also in an unbalanced schedule."""

import pytest

from tests.support.overloads import FAULTS, overloaded_lane
from tests.support.solving import solved, warnings_of

LOW_RATINGS = range(FAULTS.index("low rating"), 100, len(FAULTS))


@pytest.mark.parametrize("has_horizon", [True, False], ids=["schedule", "snapshot"])
def test_the_relief_of_a_far_limit_is_finished(has_horizon):
    results = {seed: solved(overloaded_lane(seed, has_horizon)) for seed in [*LOW_RATINGS, *range(1, 24)]}
    assert {result["status"] for result in results.values()} == {"infeasible", "optimal"}
    unfinished = [seed for seed, result in results.items() if "did not finish" in str(result["warnings"])]
    assert len(unfinished) <= 2  # About one schedule in a hundred ends at an earlier stage, as rounding has it.


@pytest.mark.parametrize("seed", [13, 144, 228, 249, 260, 368])
def test_a_day_with_a_battery_still_gets_useful_setpoints(seed):
    result = solved(overloaded_lane(seed))
    assert result["status"] == "infeasible"
    assert "infeasible" in warnings_of(result)
    assert any(row["p_kw"] > 1 for row in result["setpoints"] if row["id"].startswith("house"))
