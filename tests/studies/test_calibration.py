"""On random grids with noisy meters, the stated deviations and confidence are those of the real grid."""

import pytest

from tests.support.calibration import KINDS, judge, tally
from tests.support.metered_grids import metered_grid

CONFIDENCE = 90


@pytest.fixture(scope="module")
def judgements():
    grids = {seed: metered_grid(seed, buses=8) for seed in range(9, 33)}
    return {
        seed: judge(grid._replace(options=grid.options | {"confidence_percent": CONFIDENCE}))
        for seed, grid in grids.items()
        if grid
    }


def test_no_grid_has_a_fault_or_a_false_alarm(judgements):
    assert {seed: one.faults + one.alarms for seed, one in judgements.items() if one.faults or one.alarms} == {}


@pytest.mark.parametrize("model", ["balanced", "unbalanced"])
def test_the_real_errors_are_as_large_as_the_stated_deviations(judgements, model):
    rms = tally([one for one in judgements.values() if one.model == model]).rms
    assert rms == pytest.approx(dict.fromkeys(KINDS, 1.0), abs=0.25)


def test_the_real_grid_keeps_the_binding_limits_about_as_often_as_stated(judgements):
    sums = tally(list(judgements.values()))
    assert sums.binding > 30
    assert CONFIDENCE - 12 < 100 * sums.kept < 100
