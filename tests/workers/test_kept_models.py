import gc
import random
import tracemalloc

import pytest

from opfd import pipeline
from opfd.api.query import options_as_json
from opfd.schemas.options import Options
from opfd.workers import kept_models, network_tasks
from opfd.workers.frames import Message
from opfd.workers.kept_models import KeptModels
from tests.support.street import four_wire_streets, streets

DAY = {"step_s": 3600, "loads": [{"id": "house0", "p_kw": [1 + hour / 24 for hour in range(24)]}]}


@pytest.fixture
def kept(monkeypatch):
    monkeypatch.setattr(network_tasks, "kept", own := KeptModels())
    monkeypatch.setattr(kept_models, "random", random.Random(1))
    return own


def measure(network, snapshot):
    """Post to a network, and tell whether the worker had kept it."""
    fields = {"id": "1", "network": network, "edition": "e", "revision": None, "max_age_s": 900}
    fields["options"] = options_as_json(Options(detail="setpoints"))
    had_it = network_tasks.kept.find(network, "e") is not None
    blobs = [b'{"timestamp": "2026-06-21T12:00:00Z"}', b"", pipeline.to_json(snapshot)]
    assert network_tasks.measure(Message("measure", fields, blobs), None).fields["status"] == "optimal"
    return had_it


@pytest.mark.parametrize(
    "snapshot",
    [streets(10), streets(200), four_wire_streets(60), streets(60, horizon=DAY)],
    ids=["small", "balanced", "unbalanced", "schedule"],
)
def test_the_estimated_size_is_near_the_allocated_one(kept, snapshot):
    measure("loads the modules", snapshot)
    before = kept.size
    gc.collect()
    tracemalloc.start()
    try:
        measure("measured", snapshot)
        gc.collect()
        allocated, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert 0.65 < (kept.size - before) / allocated < 1.5


def test_networks_that_post_in_turn_mostly_stay_although_not_all_fit(kept):
    measure("0", streets(2))
    kept.most_bytes = 36 * kept.size
    rounds = [[measure(str(number), streets(2)) for number in range(40)] for _ in range(3)]
    assert kept.size <= kept.most_bytes
    assert 25 <= sum(rounds[-1]) <= 36


def test_the_last_model_is_kept_whatever_the_setting(kept):
    kept.most_bytes = 0
    assert [measure(name, streets(2)) for name in "aaba"] == [False, True, False, False]
