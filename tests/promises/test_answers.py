"""Every combination of features gets the answers that a release gave, unless a wrong one has been corrected."""

import pytest

from tests.promises import combinations, releases

RECORDED = releases.read_json("3b73509", "answers")


@pytest.mark.parametrize("combination", combinations.COMBINATIONS)
def test_the_answers_are_those_of_the_release(combination, http):
    assert releases.differences(combinations.answers(http, combination), RECORDED[combination]) == []
