"""Records the public surface of the opfd that Python imports, its answers, and a store of each kind that it wrote.

    python -m tests.promises.record COMMIT

Run it on the commit that is released, and commit the new folder under `released/`.
"""

import json
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

from tests.promises import combinations, releases
from tests.promises.surface import surface
from tests.support.matpower_cases import THREE_BUSES
from tests.support.servers import Postgres
from tests.support.service import start_service, wait_until
from tests.support.snapshots import as_body, hamlet
from tests.support.street import SLOW, streets

MEASURED = f"/v1/networks/{quote('Mühle 7')}"
READINGS = {
    "timestamp": "2026-06-21T12:05:00Z",
    "buses": [{"id": "2", "v_max_pu": 1.04}],
    "sources": [{"id": "grid", "vm_pu": 0.97, "p_min_kw": -20}],
    "lines": [{"id": "ring", "open_end": "to"}, {"id": "main", "i_max_a": 150}],
    "transformers": [{"id": "station", "tap_pos": 1}],
    "switches": [{"id": "tie", "closed": True}],
    "shunts": [{"id": "bank", "in_service": False}],
    "loads": [{"id": "house", "p_kw": 4.25}, {"id": "pump", "in_service": True}],
    "devices": [{"id": "roof", "p_max_kw": 6.5}],
}
NEXT_READINGS = {"timestamp": "2026-06-21T12:06:00Z", "loads": [{"id": "17", "p_kw": 2}]}
IN_THE_LOOP = {"/v1/networks/balanced": ["taps", "horizon", "meters"]}
IN_THE_LOOP["/v1/networks/feeder"] = ["unbalanced", "taps", "horizon", "meters"]


def run_the_loop(http, route, features):
    """Leaves a network with a horizon, corrections from its meters, and a tap that is held because it reversed."""
    http.put(route, json=combinations.network(features)).raise_for_status()
    position = 0
    for minute, source_pu in enumerate((1.04, 0.945, 1.04), 1):
        post = {"timestamp": f"2026-06-21T12:0{minute}:00Z", "sources": [{"id": "grid", "vm_pu": source_pu}]}
        post |= combinations.meters(features) if minute == 1 else {}
        post.setdefault("transformers", [{"id": "station"}])[0]["tap_pos"] = position
        position = http.post(f"{route}/measurements", json=post).raise_for_status().json()["taps"][0]["tap_pos"]


def next_posts():
    """The posts that follow a restart. Each meter that is read again continues from its stored correction."""
    yield f"{MEASURED}/measurements", NEXT_READINGS
    for route, features in IN_THE_LOOP.items():
        yield f"{route}/measurements", {"timestamp": "2026-06-21T12:06:00Z"}
        yield f"{route}/measurements", {"timestamp": "2026-06-21T12:20:00Z"} | combinations.meters(features, 0.002)


def fill(service):
    """Leaves networks and jobs of every kind. Returns what the routes answer about them."""
    http = service.http
    for route, body in ((MEASURED, hamlet()), ("/v1/networks/idle", streets()), ("/v1/networks/m", THREE_BUSES)):
        http.put(route, content=body.encode() if isinstance(body, str) else as_body(body)).raise_for_status()
    records = [http.post(f"{MEASURED}/measurements", json=READINGS), http.post("/v1/solve", json=hamlet())]
    records.append(http.post("/v1/jobs", json=streets(), headers={"idempotency-key": "once"}))
    finished = [reply.raise_for_status().json()["id"] for reply in records]
    for job in finished:
        service.wait_for_job(job)
    cancelled = service.submit(streets(4000), **SLOW)
    http.delete(f"/v1/jobs/{cancelled}").raise_for_status()
    routes = ["/v1/networks", MEASURED, f"{MEASURED}/setpoints", "/v1/networks/idle", "/v1/networks/m"]
    for route, features in IN_THE_LOOP.items():
        run_the_loop(http, route, features)
        routes += [route + part for part in ("", "/setpoints", "/taps", "/schedule", "/periods")]
    routes += [f"/v1/jobs/{job}{part}" for job in finished for part in ("", "/setpoints", "/history", "/input")]
    return {
        "answers": {route: http.get(route).raise_for_status().json() for route in [*routes, f"/v1/jobs/{cancelled}"]},
        "job_with_a_key": finished[-1],
    }


def leave_jobs_open(service):
    """One that runs and one that waits when the service is killed."""
    running = service.submit(streets(4000), **SLOW, time_limit_s=1)
    wait_until(lambda: service.http.get(f"/v1/jobs/{running}").json()["state"] == "running")
    return [running, service.submit(streets())]


def record_store(release, kind, url, dump):
    with tempfile.TemporaryDirectory() as folder:
        with start_service(folder, database_url=url) as service:
            expected = fill(service)
            expected["open_jobs"] = leave_jobs_open(service)
        releases.write(release, kind, dump())
        with start_service(folder, database_url=url) as service:
            expected["next_posts"] = [
                {"route": route, "body": body, "result": service.http.post(route, json=body).raise_for_status().json()}
                for route, body in next_posts()
            ]
    releases.write(release, f"{kind}.json", json.dumps(expected).encode())


def sqlite_file(path):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    return path.read_bytes()


def postgres_script(url):
    script = subprocess.check_output(["pg_dump", "--inserts", "--no-owner", url], text=True)
    return "\n".join(line for line in script.splitlines() if not line.startswith(("\\", "--"))).encode()


def record_answers(release):
    with tempfile.TemporaryDirectory() as folder, start_service(folder) as service:
        answers = {name: combinations.answers(service.http, name) for name in combinations.COMBINATIONS}
    shortened = json.loads(json.dumps(answers), parse_float=lambda text: float(f"{float(text):.7g}"))
    releases.write(release, "answers.json", json.dumps(shortened).encode())


def main(release):
    releases.write(release, "surface.json", json.dumps(surface()).encode())
    record_answers(release)
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres:
        path, url = Path(folder, "opfd.db"), postgres.new_database()
        record_store(release, "sqlite", f"sqlite:///{path}", lambda: sqlite_file(path))
        record_store(release, "postgres", url, lambda: postgres_script(url))


if __name__ == "__main__":
    main(*sys.argv[1:])
