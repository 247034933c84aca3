"""The wait for the first balanced solve, with an empty cache."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FIRST_RELEASE = "ac36f4b"
ROOT = Path(__file__).parents[1]
_UNTIL_READY = "import os; from opfd import pipeline; pipeline.warm_up(); os._exit(0)"  # Python takes seconds to end


def compile_s(commit: str | None = None) -> float:
    """Of this checkout, or of an earlier commit of it."""
    with tempfile.TemporaryDirectory() as scratch:
        if commit:
            archive = subprocess.run(
                ["git", "archive", commit, "service"], cwd=ROOT, check=True, stdout=subprocess.PIPE
            )
            subprocess.run(["tar", "-x"], cwd=scratch, input=archive.stdout, check=True)
        source = Path(scratch if commit else ROOT) / "service"
        environment = os.environ | {"PYTHONPATH": str(source), "OPFD_CACHE_DIR": scratch}
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", _UNTIL_READY], env=environment, check=True)
        return time.perf_counter() - began
