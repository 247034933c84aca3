"""PostgreSQL and Redis servers of the tests' own, on free loopback ports."""

import itertools
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.service import die_with_the_tests, wait_until


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def self_signed(folder, name="IP:127.0.0.1"):
    """Makes a certificate for this name, and returns its file and its key's."""
    certificate, key = folder / "cert.pem", folder / "key.pem"
    make = f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=opfd -addext subjectAltName={name}"
    subprocess.run([*make.split(), "-out", certificate, "-keyout", key], check=True, capture_output=True)
    return certificate, key


def missing(what):
    if os.environ.get("CI", "").lower() in ("true", "1"):
        pytest.fail(f"{what} is not installed, and in CI this test may not skip")
    pytest.skip(f"{what} is not installed")


def _module(name):
    try:
        return __import__(name)
    except ImportError:
        return missing(f"The Python package {name}")


class _Server:
    STOP = signal.SIGKILL

    def __init__(self):
        self.port = free_port()
        self.folder = Path(tempfile.mkdtemp(prefix="opfd-test-"))  # pytest's own is closed to other users
        self._process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.crash()
        shutil.rmtree(self.folder)

    def _launch(self, command, answers, **options):
        with open(self.folder / "log", "ab") as log:
            self._process = subprocess.Popen(
                command, cwd=self.folder, stdout=log, stderr=log, preexec_fn=die_with_the_tests, **options
            )
        wait_until(lambda: self._process.poll() is not None or answers(), what=command[0])
        assert self._process.poll() is None, (self.folder / "log").read_text()

    @property
    def pid(self):
        return self._process.pid

    def crash(self):
        self._process.send_signal(self.STOP)
        self._process.wait()


class Postgres(_Server):
    STOP = signal.SIGQUIT  # ends every backend at once, without a checkpoint

    def __init__(self, fsync=False):
        self._fsync = "on" if fsync else "off"
        self._psycopg = _module("psycopg")
        initdb = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None) or shutil.which("initdb")
        self._initdb = Path(initdb or missing("PostgreSQL")).resolve()
        super().__init__()
        self._user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
        if self._user:
            shutil.chown(self.folder, self._user)
        command = [self._initdb, "-D", "data", "-U", "opfd", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        subprocess.run(command, cwd=self.folder, user=self._user, check=True, capture_output=True)
        self._names = (f"test{number}" for number in itertools.count())

    def start(self):
        where = ["-D", "data", "-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        # An administrator may choose this default, so every test checks that opfd does not depend on the usual one.
        strict = ["-c", "default_transaction_isolation=serializable"]
        command = [self._initdb.with_name("postgres"), *where, *strict, "-c", f"fsync={self._fsync}"]
        self._launch(command, self._answers, user=self._user)

    def new_database(self, encoding="UTF8"):
        """Its URL."""
        name = next(self._names)
        self.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' TEMPLATE template0")
        return self._url(name)

    def execute(self, statement):
        with self._psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(statement)

    def _url(self, name):
        return f"postgresql://opfd:not-for-the-log@127.0.0.1:{self.port}/{name}"

    def _answers(self):
        try:
            self.execute("SELECT 1")
        except self._psycopg.OperationalError:
            return False
        return True


class Redis(_Server):
    """Keeps nothing on disk, so a restart loses every message."""

    def __init__(self):
        _module("celery")
        self._redis = _module("redis")
        self._binary = shutil.which("redis-server") or missing("Redis")
        super().__init__()
        self.url = f"redis://127.0.0.1:{self.port}/0"

    def start(self):
        self._launch([self._binary, "--bind", "127.0.0.1", "--port", str(self.port), "--save", ""], self._answers)

    def execute(self, *command):
        with self._redis.Redis.from_url(self.url) as client:
            return client.execute_command(*command)

    def messages(self):
        return self.execute("LLEN", "opfd")

    def _answers(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
