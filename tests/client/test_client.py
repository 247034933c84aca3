import contextlib
import socket
import ssl
import threading
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import httpx
import pytest

import opfd
from opfd.client import Client, ClientError, JobError, RefusedError, UnreachableError, retries
from tests.support.servers import free_port, self_signed
from tests.support.street import SLOW, streets

NOON = datetime(2026, 6, 21, 12, tzinfo=UTC)


class Wire(httpx.HTTPTransport):
    """The way to the real service. `answers` are a proxy's own; the next `lose` of the service's get lost."""

    def __init__(self):
        super().__init__()
        self.answers, self.lose, self.sent = [], 0, []

    def handle_request(self, request):
        self.sent.append(request)
        if self.answers:
            return self.answers.pop(0)
        reply = super().handle_request(request)
        if self.lose:
            self.lose -= 1
            reply.read()
            raise httpx.ReadError("The connection was reset.")
        return reply


@pytest.fixture
def wire():
    return Wire()


@pytest.fixture
def client(service, wire):
    with Client(service.url, transport=wire) as client:
        yield client


@pytest.fixture
def pauses(monkeypatch):
    """What the client would have slept, on a clock that only sleeping moves."""

    class Clock(list):
        sleep = list.append

        def monotonic(self):
            return sum(self)

    monkeypatch.setattr(retries, "time", clock := Clock())
    return clock


def test_solve_and_validate_answer_as_the_library_does(client):
    assert client.wait_until_ready().workers >= 1
    result = client.solve(streets(), detail="setpoints", tolerance=None)
    expected = [one.p_kw for one in opfd.solve(streets()).setpoints]
    assert [one.p_kw for one in result.setpoints] == pytest.approx(expected)
    assert result.buses is None
    assert client.get_job(result.id).result == result
    assert client.validate(streets()) == opfd.validate(streets())


def test_a_refusal_carries_its_faults_and_is_not_retried(client, wire):
    with pytest.raises(RefusedError, match="Did you mean 'time_limit_s'") as refusal:
        client.solve(streets(), time_limit=3)
    assert (refusal.value.status, len(refusal.value.problem.errors), len(wire.sent)) == (422, 1, 1)


def test_a_submission_whose_answer_is_lost_makes_one_job(client, wire, network_id):
    wire.lose = 2
    job = client.submit_job(streets(network_id=network_id))
    assert len(wire.sent) == 3
    assert client.wait_for_job(job.id).status == "optimal"
    again = client.submit_job(streets(network_id=network_id))
    assert [one.id for one in client.list_jobs(network_id=network_id)] == [again.id, job.id]


def test_waiting_ends_at_its_timeout_and_at_a_cancellation(client):
    job = client.submit_job(streets(4000), **SLOW)
    with pytest.raises(JobError, match=r"queued|running"):
        client.wait_for_job(job.id, timeout_s=0.05)
    assert client.cancel_job(job.id).state == "cancelled"
    with pytest.raises(JobError, match="cancelled"):
        client.wait_for_job(job.id)


def test_lists_follow_their_pages(client, network_id):
    made = [client.solve(streets(1, network_id=network_id)).id for _ in range(51)]
    assert sorted(one.id for one in client.list_jobs(network_id=network_id)) == sorted(made)


def test_the_loop_survives_a_lost_answer_at_every_step(client, wire, network_id):
    wire.lose = 1
    assert client.put_network(network_id, streets()).counts["devices"] == 10
    readings = {"timestamp": NOON, "devices": [{"id": "roof0", "p_max_kw": 2}]}
    wire.lose = 1
    result = client.post_measurements(network_id, readings, valid_for_s=5)
    assert result.setpoints[0].p_kw == pytest.approx(2, abs=1e-3)
    assert client.get_setpoints(network_id).valid_until == result.valid_until
    assert client.get_network(network_id)["devices"][0]["p_max_kw"] == 2
    with pytest.raises(RefusedError, match="409"):
        client.post_measurements(network_id, readings | {"timestamp": NOON - timedelta(seconds=1)})
    wire.lose = 1
    client.delete_network(network_id)
    with pytest.raises(RefusedError, match="404"):
        client.delete_network(network_id)


@pytest.mark.parametrize("name", [".", "..", "a?b=c#d", "100%2F", "Süd 7 ⚡", "a\\b;c"])
def test_an_id_stays_text_in_a_path(client, name):
    assert client.put_network(name, streets(1)).id == name
    assert name in [one.id for one in client.list_networks()]
    client.delete_network(name)


@pytest.mark.parametrize("name", ["", "village/setpoints", "../jobs", "a\n"])
def test_an_id_that_could_name_another_route_is_not_sent(client, wire, name):
    with pytest.raises(ValueError, match="An id has"):
        client.get_network(name)
    assert not wire.sent


def test_retry_after_is_honoured_as_seconds_and_as_a_date(client, wire, pauses):
    date = format_datetime(datetime.now(UTC) + timedelta(seconds=20), usegmt=True)
    wire.answers = [httpx.Response(503, headers={"retry-after": value}) for value in ("3", date, "soon")]
    assert client.solve(streets()).status == "optimal"
    assert pauses == [pytest.approx(3.03, abs=0.03), pytest.approx(18, abs=2.2), pytest.approx(0.15, abs=0.05)]


def test_a_wait_beyond_the_budget_is_not_begun(client, wire, pauses):
    wire.answers = [httpx.Response(503, headers={"retry-after": "31"}, text="<html>")]
    with pytest.raises(RefusedError, match=r"503: Service Unavailable\. This answer is not from opfd"):
        client.solve(streets())
    assert not pauses


def test_a_service_that_is_away_is_tried_for_the_budget(pauses):
    client = Client(f"http://127.0.0.1:{free_port()}", retry_for_s=10, trust_env=False)
    with client, pytest.raises(UnreachableError):
        client.solve(streets())
    assert 8 <= sum(pauses) <= 10
    assert len(pauses) < 20


@contextlib.contextmanager
def listening(handle):
    """Gives the HTTPS URL of a loopback port whose first connection goes to `handle`, and whose later ones fail."""

    def serve():
        with contextlib.suppress(OSError), listener.accept()[0] as connection:
            listener.close()
            connection.settimeout(30)
            with contextlib.suppress(OSError):
                handle(connection.dup())
            connection.shutdown(socket.SHUT_WR)
            while connection.recv(4096):  # Closing with unread data would reset the connection, and lose an alert.
                pass

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        url = f"https://127.0.0.1:{listener.getsockname()[1]}"
        (thread := threading.Thread(target=serve)).start()
        yield url
        thread.join()


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("not trusted", "self.signed certificate"),
        ("another name", "mismatch"),
        ("the client has none", "certificate required"),
        ("no common version", "protocol version"),
    ],
)
def test_a_failed_certificate_or_handshake_is_not_retried(pauses, tmp_path, fault, reason):
    certificate, key = self_signed(tmp_path, "DNS:another" if fault == "another name" else "IP:127.0.0.1")
    ours = ssl.create_default_context(cafile=None if fault == "not trusted" else certificate)
    theirs = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    theirs.load_cert_chain(certificate, key)
    if fault == "the client has none":
        theirs.verify_mode = ssl.CERT_REQUIRED
    if fault == "no common version":
        theirs.minimum_version, ours.maximum_version = ssl.TLSVersion.TLSv1_3, ssl.TLSVersion.TLSv1_2
    with (
        listening(lambda connection: theirs.wrap_socket(connection, server_side=True).close()) as url,
        Client(url, verify=ours, trust_env=False) as client,
        pytest.raises(UnreachableError, match=f"No TLS connection.*{reason}"),
    ):
        client.wait_until_ready()
    assert not pauses


def test_https_to_a_service_without_tls_is_not_retried(service, pauses):
    client = Client(service.url.replace("http:", "https:"), trust_env=False)
    with client, pytest.raises(UnreachableError, match="No TLS connection"):
        client.solve(streets())
    assert not pauses


def test_a_connection_that_is_cut_during_the_handshake_is_retried(pauses):
    with (
        listening(socket.socket.close) as url,
        Client(url, retry_for_s=1, trust_env=False) as client,
        pytest.raises(UnreachableError, match="No answer"),
    ):
        client.solve(streets())
    assert pauses


def test_an_answer_from_something_else_is_an_error(client, wire):
    wire.answers = [httpx.Response(200, text="<html>Please log in")]
    with pytest.raises(ClientError, match="Check the URL"):
        client.solve(streets())


def test_the_key_is_a_bearer_token_and_is_never_quoted(service, wire):
    with Client(service.url, api_key="secret\n", transport=wire) as client:
        client.wait_until_ready()
    assert wire.sent[0].headers["authorization"] == "Bearer secret"
    with pytest.raises(ValueError, match=r"^The API key must be printable ASCII without spaces\.$"):
        Client(api_key="sec\nret")
