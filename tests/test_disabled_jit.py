"""Every way to solve works with NUMBA_DISABLE_JIT=1, which a user may have set for code of their own."""

import json
import subprocess
import sys

import pytest

import opfd
from tests.support.service import environment
from tests.support.snapshots import EXAMPLES

VILLAGE = EXAMPLES / "village.json"
LIBRARY = "import sys, opfd; print(opfd.solve(sys.argv[1]).model_dump_json())"


@pytest.fixture
def welfare(monkeypatch):
    """Solves the village as usual, and then disables the JIT for the processes that the test starts."""
    usual = opfd.solve(VILLAGE).welfare
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    return pytest.approx(usual)


@pytest.mark.parametrize("arguments", [["-m", "opfd", "solve", "--json"], ["-c", LIBRARY]], ids=["command", "library"])
def test_a_file_is_solved(welfare, arguments):
    done = subprocess.run([sys.executable, *arguments, VILLAGE], env=environment(), capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["welfare"] == welfare


def test_the_service_solves_without_restarting_a_worker(welfare, start):
    service = start()
    assert service.http.post("/v1/solve", content=VILLAGE.read_bytes()).json()["welfare"] == welfare
    assert not service.logs(reason="start_failure")
