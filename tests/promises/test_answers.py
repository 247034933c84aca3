"""Every combination of features gets the answers that a release gave, unless a wrong one has been corrected."""

import pytest

from tests.promises import combinations, releases

RECORDED = releases.read_json("3b73509", "answers")


def without_what_was_wrong(answer, features):
    """The release left the meters' corrections out of `periods`, and counted a neutral in a transformer's loading."""
    if "meters" in features:
        for name in ("vm_min_pu", "vm_max_pu", "loading_percent") if "periods" in answer else ():
            del answer["periods"][0][name]
        for row in answer.get("transformers", ()) if "unbalanced" in features else ():
            del row["loading_percent"]
    return answer


def has_finished_the_tap_search(answer):
    return all(one["code"] != "taps_unfinished" for one in answer.get("warnings", ()))


@pytest.mark.parametrize("combination", combinations.COMBINATIONS)
def test_the_answers_are_those_of_the_release(combination, http):
    now, then = (
        [without_what_was_wrong(one, combination.split("+")) for one in answers]
        for answers in (combinations.answers(http, combination), RECORDED[combination])
    )
    assert all(map(has_finished_the_tap_search, now))
    # Where the release failed to find the least violation, it left the taps where they were.
    then = [one if has_finished_the_tap_search(one) else {"status": one["status"]} for one in then]
    assert releases.differences(now, then) == []
