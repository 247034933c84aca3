"""Clients that offer HTTP/2, and clients that stop sending."""

import contextlib
import http.client
import json
import select
import socket
import time

import httpx
import pytest

from tests.support.service import start_service
from tests.support.street import streets

SOLVE = b"POST /v1/solve HTTP/1.1\r\nHost: localhost\r\n"
PROBE = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"
OFFER = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAAAAIAAAAB\r\n"
BODY = json.dumps(streets(3)).encode()
SIZED = b"Content-Length: %d\r\n\r\n" % len(BODY)
TIMEOUT_S = 0.5


@pytest.fixture(scope="module")
def impatient(tmp_path_factory):
    with start_service(tmp_path_factory.mktemp("impatient"), upload_timeout_s=TIMEOUT_S) as service:
        yield service


@contextlib.contextmanager
def connected(service):
    """The socket, and a stream of what it receives."""
    url = httpx.URL(service.url)
    with socket.create_connection((url.host, url.port), timeout=20) as connection, connection.makefile("rb") as stream:
        yield connection, stream


def answer(stream):
    status = int(stream.readline().split()[1])
    content = stream.read(int(http.client.parse_headers(stream).get("content-length", 0)))
    return status, content and json.loads(content)


def is_solved(stream):
    status, result = answer(stream)
    return status == 200 and len(result["setpoints"]) == 3


@pytest.mark.parametrize(
    "parts",
    [
        [SOLVE + OFFER + SIZED + BODY],
        [SOLVE + OFFER[:40], OFFER[40:] + SIZED, BODY],
        [SOLVE + OFFER + b"Transfer-Encoding: chunked\r\n\r\n%x\r\n" % len(BODY), BODY + b"\r\n0\r\n\r\n"],
        [SOLVE + b"Connection: upgrade\r\nUpgrade: websocket\r\n" + SIZED + BODY],
    ],
    ids=["at once", "in parts", "chunked", "another protocol"],
)
def test_an_offer_to_upgrade_is_ignored_and_the_body_is_read(service, parts):
    with connected(service) as (connection, stream):
        for part in parts * 2:
            connection.sendall(part)
            time.sleep(0.02)
        assert is_solved(stream)
        assert is_solved(stream)


def test_an_offer_among_other_requests_and_with_a_wait_for_100(service):
    with connected(service) as (connection, stream):
        connection.sendall(PROBE + b"\r\n" + PROBE + OFFER + b"\r\n")
        connection.sendall(SOLVE + OFFER + b"Expect: 100-continue\r\n" + SIZED)
        assert [answer(stream)[0] for _ in range(3)] == [200, 200, 100]
        connection.sendall(BODY)
        assert is_solved(stream)


def test_connect_is_refused_with_or_without_an_offer(service):
    for offer in (b"", OFFER):
        with connected(service) as (connection, stream):
            connection.sendall(b"CONNECT /healthz HTTP/1.1\r\nHost: localhost\r\n" + offer + b"\r\n")
            assert answer(stream)[0] == 405


@pytest.mark.parametrize(
    "sent",
    [b"", SOLVE[:30], SOLVE + SIZED, SOLVE + OFFER + SIZED, SOLVE + SIZED + BODY[:9]],
    ids=["nothing", "half a head", "no body", "no body after an offer", "half a body"],
)
def test_a_request_that_stalls_gets_408_and_is_closed(impatient, sent):
    with connected(impatient) as (connection, stream):
        connection.sendall(sent)
        status, problem = answer(stream)
        assert (status, problem["detail"], stream.read()) == (408, "The upload stalled for 0.5 s.", b"")


def test_a_connection_may_rest_between_requests_but_not_trickle_a_head(impatient):
    with connected(impatient) as (connection, stream):
        for pause_s in (0, 2 * TIMEOUT_S):
            time.sleep(pause_s)
            connection.sendall(SOLVE + SIZED + BODY)
            assert is_solved(stream)
        connection.sendall(SOLVE + b"Slow: ")
        for _ in range(100):
            if select.select([connection], [], [], 0.3 * TIMEOUT_S)[0]:
                break
            connection.sendall(b"x")
        else:
            pytest.fail("each byte put the deadline off")
        assert answer(stream)[0] == 408
