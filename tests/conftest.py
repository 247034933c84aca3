"""Real services and servers. Under pytest-xdist each process has its own."""

import contextlib
import itertools

import pytest

from tests.support.servers import Postgres, Redis
from tests.support.service import start_service

STORES = ["sqlite", "postgres"]


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One service for all tests that neither harm it nor need other settings: two workers, SQLite, no keys."""
    with start_service(tmp_path_factory.mktemp("service"), workers=2) as running:
        yield running


@pytest.fixture(scope="session")
def http(service):
    """An httpx client for `service`."""
    return service.http


@pytest.fixture
def start(tmp_path):
    """Starts services of the test's own, which share a SQLite store unless they are given another."""
    with contextlib.ExitStack() as running:
        yield lambda **settings: running.enter_context(start_service(tmp_path, **settings))


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture
def redis():
    with Redis() as server:
        yield server


@pytest.fixture(params=STORES)
def database_url(request, tmp_path):
    """An empty store of each kind."""
    if request.param == "postgres":
        return request.getfixturevalue("postgres").new_database()
    return f"sqlite:///{tmp_path / 'store.db'}"


@pytest.fixture(scope="session")
def service_on_postgres(postgres, tmp_path_factory):
    with start_service(tmp_path_factory.mktemp("service"), workers=2, database_url=postgres.new_database()) as running:
        yield running


@pytest.fixture(params=STORES)
def service_on_each_store(request):
    """`service`, and then its like on PostgreSQL."""
    return request.getfixturevalue("service" if request.param == "sqlite" else "service_on_postgres")


_names = itertools.count()


@pytest.fixture
def network_id():
    """A name that no other test has used."""
    return f"network-{next(_names)}"
