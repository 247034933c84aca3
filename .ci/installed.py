"""Checks an installed opfd. Run it with that environment's Python, with the checkout's root on PYTHONPATH."""

import math
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx

import opfd
from examples.local_service import local_service
from opfd.client import Client

ROOT = Path(__file__).resolve().parents[1]
VILLAGE = ROOT / "examples" / "village.json"


def agrees(one: opfd.Result, other: opfd.Result) -> bool:
    """Not to the bit: kernels that were just compiled round differently from those loaded from the cache."""
    pairs = zip(one.setpoints, other.setpoints, strict=True)
    return all(math.dist((a.p_kw, a.q_kvar), (b.p_kw, b.q_kvar)) < 1e-6 for a, b in pairs)


package = Path(opfd.__file__).resolve().parent
assert not package.is_relative_to(ROOT), f"{package} is the checkout itself"
tracked = subprocess.check_output(["git", "ls-files"], cwd=ROOT / "service" / "opfd", text=True).splitlines()
missing = [name for name in tracked if not (package / name).exists()]
assert tracked
assert not missing, f"not installed: {missing}"

with tempfile.TemporaryDirectory() as folder:
    command = [Path(sys.executable).with_name("opfd"), "solve", VILLAGE, "--json", "--report", "report.html"]
    expected = opfd.Result.model_validate_json(subprocess.check_output(command, cwd=folder))
    assert expected.setpoints[0].id in Path(folder, "report.html").read_text(encoding="utf-8")

with local_service() as url, Client(url, trust_env=False) as client:
    assert agrees(client.solve(VILLAGE), expected)
    assert agrees(client.wait_for_job(client.submit_job(VILLAGE).id, 120), expected)
    client.put_network("village", VILLAGE)
    assert client.post_measurements("village", VILLAGE.with_name("village-measurements.json")).status == "optimal"
    for page in ("/", "/docs"):
        assert "<html" in httpx.get(url + page, trust_env=False).raise_for_status().text

print(f"opfd {opfd.__version__} is installed whole, and solves by command, request, job and measurements.")
