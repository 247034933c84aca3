import gzip
import json
import subprocess
import sys
from urllib.parse import quote

import pytest

from opfd.schemas.result import Result, Validation
from tests.support.service import environment, problem, wait_until
from tests.support.snapshots import EXAMPLES
from tests.support.street import streets

BODY = json.dumps(streets(network_id="lane", timestamp="2026-06-21T12:00:00Z")).encode()


def test_a_solve_answers_with_the_whole_result(http):
    reply = http.post("/v1/solve", content=BODY)
    assert (reply.status_code, reply.headers["content-type"]) == (200, "application/json")
    on_request = {"model_errors", "nodes", "taps", "envelopes", "schedule", "periods", "goal", "loads", "shunts"}
    on_request |= {"sites", "site_envelopes", "site_schedule", "switching", "curtailment", "meters"}
    assert set(reply.json()) == set(Result.model_fields) - on_request
    result = Result.model_validate_json(reply.content)
    assert (result.status, result.within_limits) == ("optimal", True)
    assert (result.network_id, result.timestamp) == ("lane", "2026-06-21T12:00:00Z")
    assert [setpoint.id for setpoint in result.setpoints] == [f"roof{n}" for n in range(10)]
    assert max(bus.vm_pu for bus in result.buses) == pytest.approx(1.05, abs=1e-5)


def test_options_reach_the_solver(http):
    result = http.post("/v1/solve?Detail=SETPOINTS&max_iterations=1&rho_initial=7", content=BODY).json()
    assert result["status"] == "iteration_limit"
    assert result["history"][0]["rho"] == 7
    assert not result.get("buses")


def test_validation_counts(http):
    validation = Validation.model_validate_json(http.post("/v1/validate", content=BODY).content)
    assert (validation.counts["buses"], validation.counts["devices"], len(validation.islands)) == (11, 10, 1)


@pytest.mark.parametrize("route", ["/v1/solve", "/v1/validate", "/v1/jobs"])
def test_every_fault_of_a_snapshot_is_listed(http, route):
    snapshot = streets()
    snapshot["loads"][1]["bus"] = "nowhere"
    snapshot["lines"][2]["imax_a"] = 100
    reply = http.post(route, json=snapshot)
    problem(reply, 422)
    found = {(fault["pointer"], fault["id"]) for fault in reply.json()["errors"]}
    assert found == {("/loads/1/bus", "house1"), ("/lines/2/imax_a", "cable2")}


def test_gzip_and_chunks_give_the_same_result(http):
    large = json.dumps(streets(1000)).encode()
    plain = http.post("/v1/solve", content=large).json()
    packed = http.post("/v1/solve", content=gzip.compress(large), headers={"content-encoding": "GZIP"}).json()
    chunked = http.post("/v1/solve", content=(large[at : at + 9999] for at in range(0, len(large), 9999))).json()
    assert plain["setpoints"] == packed["setpoints"] == chunked["setpoints"]
    assert len(plain["setpoints"]) == 1000


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("time_limit=5", "Did you mean 'time_limit_s'"),
        ("tolerence=1e-3", "Did you mean 'tolerance'"),
        ("zzz=1", "This route takes format, "),
        ("tolerance=nan", "tolerance is 'nan'"),
        ("time_limit_s=0", "greater than 0"),
        ("detail=full&detail=setpoints", "given twice"),
        ("%ff%00=1", "no query parameter"),
    ],
)
def test_a_wrong_query_is_refused_by_name(http, query, words):
    assert words in problem(http.post(f"/v1/solve?{query}", content=BODY), 422)


def test_a_route_without_parameters_takes_none(http):
    assert "takes none" in problem(http.get("/v1/networks/x?format=csv"), 422)


def test_what_cannot_be_read_is_refused(http):
    problem(http.post("/v1/solve"), 400)
    problem(http.post("/v1/solve", content=BODY[:99]), 400)
    assert "'br'" in problem(http.post("/v1/solve", content=BODY, headers={"content-encoding": "br"}), 415)
    assert "--data-binary" in problem(http.post("/v1/solve", files={"grid": BODY}), 415)


def test_a_file_that_curl_put_on_one_line_gets_the_hint_once(http, network_id):
    script, route = (EXAMPLES / "four-wire.dss").read_bytes(), f"/v1/networks/{network_id}"
    http.put(route, content=(EXAMPLES / "village.json").read_bytes()).raise_for_status()
    for method, path, body in (
        ("POST", "/v1/solve", script),
        ("PUT", route, script),
        ("PUT", route, script[script.index(b"New ") :]),
        ("POST", f"{route}/measurements", (EXAMPLES / "village-readings.csv").read_bytes()),
    ):
        reply = http.request(method, path, content=body.replace(b"\n", b""))
        assert reply.json()["detail"].count("curl -d") == 1
    assert "curl -d" not in http.post("/v1/solve", content=BODY[:99]).text


def test_too_much_is_refused_whether_declared_streamed_or_packed(http):
    mib = b" " * (1 << 20)
    problem(http.post("/v1/solve", content=mib * 64 + b" "), 413)
    problem(http.post("/v1/solve", content=(mib for _ in range(65))), 413)
    problem(http.post("/v1/solve", content=gzip.compress(mib) * 65), 413)
    assert http.post("/v1/solve", content=BODY).status_code == 200


def test_unknown_routes_and_methods_are_problems_too(http):
    problem(http.get("/v1/solved"), 404)
    problem(http.get("/docs/assets/none.js"), 404)
    for method, path, allowed in [("GET", "/v1/solve", "POST"), ("POST", "/v1/networks/a", "DELETE, GET, PUT")]:
        reply = http.request(method, path)
        problem(reply, 405)
        assert reply.headers["allow"] == allowed


def test_probes(http):
    assert http.get("/healthz").json() == {"status": "ok"}
    assert http.get("/readyz").json() == {"status": "ready", "workers": 2, "store": "ok"}
    head = http.head("/healthz")
    assert (head.status_code, head.content) == (200, b"")


def test_metrics_count_solves_and_requests(service, http):
    wanted = [
        ("opfd_solves_total", {"kind": "solve", "status": "optimal"}),
        ("opfd_solve_seconds_count", {"kind": "solve"}),
        ("opfd_requests_total", {"route": "/v1/solve", "code": "200"}),
        ("opfd_request_seconds_count", {"route": "/v1/jobs/{job_id}"}),
    ]
    before = [service.metric(name, **labels) for name, labels in wanted]
    http.get("/v1/jobs/" + http.post("/v1/solve", content=BODY).json()["id"])
    assert [service.metric(name, **labels) for name, labels in wanted] == [count + 1 for count in before]


def test_each_request_is_logged_under_its_id(service, http):
    reply = http.post("/v1/solve", content=BODY, headers={"x-request-id": "cycle-812"})
    assert reply.headers["x-request-id"] == "cycle-812"
    (entry,) = wait_until(lambda: service.logs(request_id="cycle-812"))
    assert (entry["path"], entry["status"], entry["job_id"]) == ("/v1/solve", 200, reply.json()["id"])

    given = http.get('/a%0A{"level":"error"}', headers={"x-request-id": 'not "plain"'}).headers["x-request-id"]
    assert '"' not in given
    assert wait_until(lambda: service.logs(request_id=given))[0]["path"] == '/a\n{"level":"error"}'
    assert len(service.logs()) == service.log_path.read_text().count("\n")


def test_no_character_of_an_id_ends_a_log_line(service, http):
    line_ends = "".join(one for one in map(chr, range(0x3000)) if len(f"a{one}b".splitlines()) > 1)
    path = f"/v1/networks/Mühle{line_ends}\x9b\u202e\U000e0001"
    given = http.get(quote(path)).headers["x-request-id"]
    assert wait_until(lambda: service.logs(request_id=given))[0]["path"] == path
    (line,) = (line for line in service.log_path.read_text().splitlines() if f'"{given}"' in line)
    assert (json.loads(line)["path"], line.isprintable(), "Mühle" in line) == (path, True, True)


def test_the_api_process_imports_neither_numpy_nor_the_solver():
    code = "import sys, opfd.api.server, opfd.api.lifecycle, opfd.api.openapi as o; o.as_text(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], env=environment(), text=True).split()
    assert "fastapi" in modules
    assert not {"numpy", "numba", "opfd.pipeline", "opfd.solver"} & set(modules)


def named(name):
    snapshot = streets(2)
    snapshot["devices"][0]["id"] = name
    return json.dumps(snapshot, ensure_ascii=False)


@pytest.mark.parametrize(
    ("name", "saved_as", "charset"),
    [
        ("Крыша", "cp1251", "windows-1251"),
        ("Łódź", "iso8859-2", '"ISO-8859-2"'),
        ("屋根①", "cp932", "Shift_JIS"),
        ("屋顶", "gbk", "GB2312"),
        ("Müller €", "cp1252", "ISO-8859-1"),
        ("Крыша", "utf-8", "windows-1251"),
        ("Крыша", "utf-16", "koi8-r"),
        ("roof", "ascii", "unheard-of"),
    ],
)
def test_a_charset_is_honoured_unless_the_bytes_say_otherwise(service, network_id, name, saved_as, charset):
    http, body, headers = service.http, named(name).encode(saved_as), {"content-type": f"text/plain; Charset={charset}"}
    assert http.post("/v1/solve", content=gzip.compress(body), headers=headers).json()["setpoints"][0]["id"] == name
    http.put(f"/v1/networks/{network_id}", content=body, headers=headers).raise_for_status()
    assert http.get(f"/v1/networks/{network_id}").json()["devices"][0]["id"] == name


@pytest.mark.parametrize(("charset", "status"), [("punycode", 415), ("cp9999", 415), ("euc-jp", 400)])
def test_a_charset_that_does_not_fit_is_named(http, charset, status):
    headers = {"content-type": f"application/json; charset={charset}"}
    reply = http.post("/v1/solve", content=named("Mühle").encode("cp1252"), headers=headers)
    assert charset[:3] in problem(reply, status).lower()
