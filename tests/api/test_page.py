import gzip
import re
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

from opfd.schemas.description import Description, NetworkDescription
from tests.support.matpower_cases import THREE_BUSES
from tests.support.service import problem
from tests.support.snapshots import EXAMPLES
from tests.support.street import streets

ROOT = Path(__file__).parents[2]


def offered_examples(http):
    names = [
        name + (suffix or ".json") for name, suffix in re.findall(r"#example=([\w-]+)(\.dss)?", http.get("/").text)
    ]
    assert names
    return names


def test_the_page_has_a_strict_policy_and_is_revalidated(http):
    reply = http.get("/")
    policy = dict(part.split(" ", 1) for part in reply.headers["content-security-policy"].split("; "))
    assert policy["default-src"] == policy["frame-ancestors"] == "'none'"
    assert set(policy.values()) == {"'none'", "'self'", "'script'"}
    assert reply.headers["cache-control"] == "no-cache"
    assert http.get("/", headers={"if-none-match": reply.headers["etag"]}).status_code == 304


def test_only_the_pages_own_files_are_served(http):
    for name in offered_examples(http):
        assert http.get(f"/static/examples/{name}").content == (EXAMPLES / name).read_bytes()
    for name in ("", "vendor", "missing.js", "%2e%2e/settings.py", "examples/%2e%2e/openapi/openapi.json", "%00"):
        problem(http.get(f"/static/{name}"), 404)


def test_a_wheel_holds_the_page_and_its_examples(http, tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    vendored = [f"vendor/{library}.{part}" for library in ("d3", "fflate") for part in ("min.js", "LICENSE")]
    wanted = ["index.html", *vendored, *(f"examples/{name}" for name in offered_examples(http))]
    with zipfile.ZipFile(wheel) as archive:
        assert {f"opfd/web/{name}" for name in wanted} <= set(archive.namelist())


def test_a_job_is_described_as_its_input_is(http):
    body = gzip.compress(THREE_BUSES.encode())
    described = http.post("/v1/describe", content=body)
    assert Description.model_validate_json(described.content).format == "matpower"
    job_id = http.post("/v1/solve", content=body).json()["id"]
    assert http.get(f"/v1/jobs/{job_id}/description").json() == described.json()


def test_what_cannot_be_described_is_refused(http):
    problem(http.post("/v1/describe", content=b"{"), 400)
    assert "control=sgens" in problem(http.post("/v1/describe?control=sgens", json=streets()), 422)
    problem(http.get("/v1/jobs/unknown/description"), 404)
    problem(http.get("/v1/networks/unknown/description"), 404)


def test_a_networks_description_follows_its_measurements_and_names_their_result(http, network_id):
    path = f"/v1/networks/{network_id}"
    http.put(path, json=streets())
    assert http.get(f"{path}/description").json()["result_id"] is None

    post = {"timestamp": "2026-06-21T12:00:00Z", "lines": [{"id": "cable9", "in_service": False}]}
    result_id = http.post(f"{path}/measurements", json=post).json()["id"]
    described = NetworkDescription.model_validate_json(http.get(f"{path}/description").content)
    assert (described.network_id, described.result_id) == (network_id, result_id)
    assert [bus.id for bus in described.buses if not bus.energised] == ["b9"]
    assert "network's description" in problem(http.get(f"/v1/jobs/{result_id}/description"), 409)
