import platform

import pytest

from tests.support.service import wait_until
from tests.support.snapshots import as_body
from tests.support.street import streets


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is told to keep freed blocks")
def test_an_idle_worker_hands_back_what_a_large_grid_took(start):
    service = start(workers=1)
    [worker] = service.workers()
    idle = worker.memory_info().rss
    assert service.http.post("/v1/solve", content=as_body(streets(40_000))).json()["status"] == "optimal"
    wait_until(lambda: worker.memory_info().rss < idle + 60e6, 30, "the worker to shrink")
