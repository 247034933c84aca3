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


def without_ties(answer, features):
    """Where envelopes take two phases to their limits together, either may be shown, and they share one price."""
    if {"envelopes", "unbalanced"} <= set(features):
        for row in answer.get("buses", []) + answer.get("binding", []):
            for name in ("phase", "va_deg", "correction", "shadow_price", "welfare_per_percent"):
                row.pop(name, None)
    return answer


def has_finished_the_tap_search(answer):
    return all(one["code"] != "taps_unfinished" for one in answer.get("warnings", ()))


@pytest.mark.parametrize("combination", [one for one in combinations.COMBINATIONS if RECORDED[one][0]["code"] == 200])
def test_the_answers_are_those_of_the_release(combination, http):
    features = combination.split("+")
    # The release corrected only the first period. With this age, the corrections have faded by the second.
    options = {"max_age_s": 61} if {"horizon", "meters"} <= set(features) else {}
    now, then = (
        [without_ties(without_what_was_wrong(one, features), features) for one in answers]
        for answers in (combinations.answers(http, combination, **options), RECORDED[combination])
    )
    assert all(map(has_finished_the_tap_search, now))
    for one in now if options else ():
        one["warnings"] = [warning for warning in one["warnings"] if warning["code"] != "old_reading"]
    # Where the release failed to find the least violation, it left the taps where they were.
    then = [one if has_finished_the_tap_search(one) else {"status": one["status"]} for one in then]
    # The search for envelopes ends near the optimum, at a point that depends on its start.
    assert releases.differences(now, then, looser=200 if "envelopes" in features else 1) == []


@pytest.mark.parametrize("combination", [one for one in combinations.COMBINATIONS if RECORDED[one][0]["code"] != 200])
def test_what_the_release_refused_is_solved(combination, http):
    expected = "infeasible" if "impossible" in combination else "optimal"
    assert [one["status"] for one in combinations.answers(http, combination)] == [expected] * 3
