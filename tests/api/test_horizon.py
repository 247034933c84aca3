"""A horizon and `valid_for_s` on their way through the service."""

from tests.support.snapshots import edited

PRICES = {"step_s": 900, "sources": [{"id": "grid", "price": [0.1, 0.2, 0.3]}]}


def test_a_posted_horizon_outlasts_the_service_and_so_does_a_jobs_key(start):
    grid, route = edited("devices", 1, capacity_kwh=10, energy_kwh=5), "/v1/networks/mill"
    first = start(workers=1).http
    assert first.put(route, json=grid | {"horizon": PRICES | {"step_s": 60}}).status_code == 201
    assert first.get(f"{route}/description").status_code == 200
    first.post(f"{route}/measurements", json={"timestamp": "2026-06-21T12:00:00Z", "horizon": PRICES})
    job = first.post("/v1/jobs", json=grid, headers={"idempotency-key": "once"}).json()

    second = start(workers=1, setpoints_valid_s=300).http
    result = second.post(f"{route}/measurements", json={"timestamp": "2026-06-21T12:20:00Z"}).json()
    assert result["valid_until"] == "2026-06-21T12:25:00Z"
    left = {"step_s": 900, "start": "2026-06-21T12:15:00Z", "sources": [{"id": "grid", "price": [0.2, 0.3]}]}
    assert second.get(route).json()["horizon"] == left
    assert second.post("/v1/jobs", json=grid, headers={"idempotency-key": "once"}).json()["id"] == job["id"]

    for path, params, want in (("solve", {}, 300), ("jobs", {}, 300), ("jobs", {"valid_for_s": 5}, 5)):
        made = second.post(f"/v1/{path}", json=grid, params=params).json()
        assert second.get(f"/v1/jobs/{made['id']}").json()["options"]["valid_for_s"] == want
