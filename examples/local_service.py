"""Runs `opfd serve` for as long as an example needs it."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Iterable, Iterator


@contextlib.contextmanager
def local_service(workers: int = 1) -> Iterator[str]:
    """The URL of a service that is ready: on a free loopback port, with a store of its own and default settings."""
    ours = {name for name in os.environ if name.upper().startswith("OPFD_")} - {"OPFD_CACHE_DIR"}
    variables = {name: value for name, value in os.environ.items() if name not in ours}
    command = [sys.executable, "-m", "opfd", "serve", "--port", "0", "--workers", str(workers)]
    with (
        tempfile.TemporaryDirectory(prefix="opfd-") as store,
        subprocess.Popen(
            command,
            env=variables | {"OPFD_DATA_DIR": store},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        ) as service,
    ):
        assert service.stdout
        reader = threading.Thread(target=deque, args=[_entries(service.stdout), 0])
        try:
            url = _wait_until_ready(_entries(service.stdout))
            reader.start()  # keeps reading, so that the pipe never fills
            yield url
        finally:
            service.terminate()
            if reader.is_alive():
                reader.join()


def _wait_until_ready(log: Iterable[dict[str, str]]) -> str:
    url, ready = "", False
    for entry in log:
        if entry.get("reason") == "start_failure":
            break
        url, ready = entry.get("url", url), ready or entry["message"] == "Ready."
        if url and ready:
            return url
    sys.exit("The service did not start.")


def _entries(log: Iterable[str]) -> Iterator[dict[str, str]]:
    """The log's JSON lines. What a person should see is passed on to standard error."""
    for line in log:
        if not line.startswith("{"):
            sys.stderr.write(line)
            continue
        entry = json.loads(line)
        if entry["level"] == "error" or entry["message"].startswith("Compiling"):
            print(entry["message"], entry.get("traceback", ""), file=sys.stderr)
        yield entry
