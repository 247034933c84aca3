import shutil
import ssl
import subprocess
import sys

import httpx
import pytest

from opfd.api.access import Access
from opfd.api.keys import Keys
from opfd.api.problems import RefusalError
from opfd.settings import Settings, SettingsError
from tests.support.servers import self_signed
from tests.support.service import environment, problem, start_service, wait_until
from tests.support.street import streets

WRITER, READER, FILED = "w-4f6c1b7e9a2d8c30", "r-0d3a9e5b7c1f2648", "f-b81e6d20c9a47f35"


def bearer(key):
    return {"authorization": f"Bearer {key}"}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    (folder / "keys").write_text(f"\ufeff# adapters\r\n\r\n{FILED}:RW  # north\r\n")
    settings = {"api_keys": f"{WRITER}, {READER}:ro", "api_keys_file": folder / "keys", "log_level": "debug"}
    with start_service(folder, **settings) as service:
        yield service


@pytest.mark.parametrize(
    "headers", [{}, bearer("wrong"), bearer(WRITER[:-1]), bearer(f"{READER}:rw"), {"authorization": WRITER}]
)
def test_data_needs_a_key(guarded, headers):
    for method, path in [("POST", "/v1/solve"), ("GET", "/v1/jobs"), ("GET", "/metrics"), ("GET", "/%76%31/networks")]:
        reply = guarded.http.request(method, path, headers=headers)
        problem(reply, 401)
        assert reply.headers["www-authenticate"] == "Bearer"


def test_probes_and_docs_need_none(guarded):
    for path in ("/healthz", "/readyz", "/docs", "/openapi.json"):
        assert guarded.http.get(path).status_code == 200


def test_a_read_only_key_reads_and_nothing_else(guarded):
    for key in (WRITER, FILED):
        job_id = guarded.http.post("/v1/solve", json=streets(), headers=bearer(key)).json()["id"]
    assert guarded.http.get(f"/v1/jobs/{job_id}", headers={"authorization": f"bearer {READER}"}).status_code == 200
    for method, path in [("POST", "/v1/solve"), ("PUT", "/v1/networks/a"), ("DELETE", f"/v1/jobs/{job_id}")]:
        assert "read-only" in problem(guarded.http.request(method, path, json=streets(), headers=bearer(READER)), 403)


def test_keys_are_never_logged(guarded):
    guarded.http.get(f"/v1/jobs?key={READER}", headers=bearer(WRITER))
    last = guarded.http.get("/v1/jobs", headers=bearer(f"{FILED}x")).headers["x-request-id"]
    wait_until(lambda: guarded.logs(request_id=last))
    assert not any(key in guarded.log_path.read_text() for key in (WRITER, READER, FILED))


@pytest.mark.parametrize("keys", ["hush-hush:admin", "hush hush", "hush,hush:ro", ",", "hüsh-hush"])
def test_a_malformed_key_stops_the_start_without_being_quoted(keys):
    with pytest.raises(SettingsError, match="OPFD_API_KEYS") as refusal:
        Keys.from_settings(Settings(api_keys=keys))
    assert "hush" not in str(refusal.value)


def test_a_missing_or_empty_key_file_never_means_open(tmp_path):
    with pytest.raises(SettingsError, match="cannot be read"):
        Keys.from_settings(Settings(api_keys_file=tmp_path / "keys"))
    (tmp_path / "keys").write_text("# none yet\n")
    with pytest.raises(SettingsError, match="holds no key"):
        Keys.from_settings(Settings(api_keys_file=tmp_path / "keys"))


def test_a_certificate_that_cannot_be_loaded_is_named(tmp_path):
    files = {"tls_cert_file": tmp_path / "no-cert.pem", "tls_key_file": tmp_path / "no-key.pem"}
    command, variables = [sys.executable, "-m", "opfd", "serve", "--port", "0"], environment(data_dir=tmp_path, **files)
    ended = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=60)
    assert ended.returncode == 2
    assert all(str(file) in ended.stderr for file in files.values())


def test_without_keys_it_does_not_listen_beyond_loopback(tmp_path):
    code = "from opfd.api.server import serve; serve(host='0.0.0.0', port=0)"
    variables = environment(data_dir=tmp_path)
    ended = subprocess.run([sys.executable, "-c", code], env=variables, capture_output=True, text=True, timeout=30)
    assert "SettingsError: Without API keys" in ended.stderr


@pytest.mark.parametrize(
    "headers",
    [
        {"origin": "https://example.org"},
        {"origin": "null"},
        {"origin": "http://127.0.0.1:1"},
        {"sec-fetch-site": "cross-site"},
        {"sec-fetch-site": "same-site"},
        {"host": "example.org", "origin": "http://example.org"},  # a name that was pointed at loopback
    ],
)
def test_without_keys_another_sites_page_cannot_post(http, headers):
    problem(http.post("/v1/solve", json=streets(), headers=headers), 403)
    problem(http.delete("/v1/networks/a", headers=headers), 403)


def test_the_services_own_page_can_post(service, http):
    for headers in ({"origin": service.url}, {"sec-fetch-site": "same-origin"}, {"host": "[::1]:8000"}):
        assert http.post("/v1/validate", json=streets(), headers=headers).status_code == 200


def test_allowing_anyone_in_lifts_the_check_of_the_name_only():
    access = Access(Keys.from_settings(Settings(api_keys=None)), any_host=True)
    access.check("POST", "/v1/solve", {b"host": b"opfd.example.org"})
    with pytest.raises(RefusalError, match="another site"):
        access.check("POST", "/v1/solve", {b"host": b"opfd.example.org", b"origin": b"https://example.net"})


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_tls(start, tmp_path):
    certificate, key = self_signed(tmp_path)
    service = start(tls_cert_file=certificate, tls_key_file=key)
    assert service.url.startswith("https://")
    trust = ssl.create_default_context(cafile=certificate)
    assert httpx.post(f"{service.url}/v1/solve", json=streets(), verify=trust, trust_env=False).status_code == 200
