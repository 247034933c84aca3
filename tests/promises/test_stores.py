"""What users stored with a release opens, whole, in every later one."""

import pytest

from tests.promises import releases
from tests.support.street import streets


def assert_holds(got, want, where):
    """`got` has all that `want` has, and may have further fields."""
    if isinstance(want, dict):
        for name, value in want.items():
            assert name in got, f"{where}/{name}"
            assert_holds(got[name], value, f"{where}/{name}")
    elif isinstance(want, list):
        for at, (one, other) in enumerate(zip(got, want, strict=True)):
            assert_holds(one, other, f"{where}/{at}")
    else:
        assert got == want, where


def assert_the_list_shows_the_stored_setpoints(http):
    for row in http.get("/v1/networks").json()["networks"]:
        latest = http.get(f"/v1/networks/{row['id']}/setpoints").json() if row["result_id"] else {}
        for name in ("status", "within_limits", "valid_until", "unserved_kw"):
            assert row[name] == latest.get(name), name
        assert row["warnings"] == (len(latest["warnings"]) if latest else None)


@pytest.mark.parametrize("release", releases.RELEASES)
def test_a_released_store_opens_whole(release, database_url, start):
    expected = releases.load_store(release, database_url)
    service = start(database_url=database_url, job_lease_s=1, **releases.KEEP_FOR_EVER)
    http = service.http

    for route, answer in expected["answers"].items():
        assert_holds(http.get(route).raise_for_status().json(), answer, route)
    assert_the_list_shows_the_stored_setpoints(http)
    repeated = http.post("/v1/jobs", json=streets(), headers={"idempotency-key": "once"})
    assert repeated.json()["id"] == expected["job_with_a_key"]

    for post in expected.get("next_posts") or [expected["next_post"]]:
        stale = "2026-06-21T12:04:00Z" if "M%C3%BChle" in post["route"] else "2026-06-21T12:02:30Z"
        assert http.post(post["route"], json={"timestamp": stale}).status_code == 409
        result = http.post(post["route"], json=post["body"]).json()
        assert result["status"] == post["result"]["status"] == "optimal"
        for got, want in zip(result["setpoints"], post["result"]["setpoints"], strict=True):
            assert (got["p_kw"], got["q_kvar"]) == pytest.approx((want["p_kw"], want["q_kvar"]), abs=1e-3)
        remembered = {name: post["result"].get(name) for name in ("model_errors", "taps", "schedule")}
        if remembered["model_errors"] and remembered["schedule"]:  # the release corrected only the first period
            remembered["schedule"] = [{"id": row["id"]} for row in remembered["schedule"]]
            assert len(result["periods"]) == len(post["result"]["periods"])
        assert releases.differences(result, {name: rows for name, rows in remembered.items() if rows}) == []

    assert_the_list_shows_the_stored_setpoints(http)
    assert [service.wait_for_job(job)["state"] for job in expected["open_jobs"]] == ["done", "done"]
