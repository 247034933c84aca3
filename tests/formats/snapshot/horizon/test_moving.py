"""A horizon in the measurement loop, where every post starts from the stored record."""

import math

import pytest

from opfd import pipeline
from opfd.formats.snapshot.export import to_document
from opfd.schemas.problem import InputError
from opfd.wording import written
from tests.support.loop import START, Loop, warned
from tests.support.snapshots import hamlet, network_of

HOUR = 3600
OWN = 8  # the roof's p_max_kw in the snapshot


def sun(*values, **more):
    return {"step_s": 900, "devices": [{"id": "roof", "p_max_kw": list(values)}]} | more


def stored(timestamp=None, horizon=None):
    return Loop(hamlet() | {"timestamp": timestamp and written(timestamp), "horizon": horizon})


def outlook(network):
    """What the roof has in each period, and what is left of the first."""
    horizon = network.horizon
    return [one.devices.p_range[0, 1] for one in (network, *(horizon.later if horizon else ()))], (
        horizon and horizon.first_s
    )


@pytest.fixture
def solved(monkeypatch):
    """The networks that reach the solver."""
    networks, prepare = [], pipeline.prepare
    monkeypatch.setattr(pipeline, "prepare", lambda one, *more: networks.append(one) or prepare(one, *more))
    return networks


@pytest.fixture
def post(solved):
    def outlook_after(loop, after_s=10, warns=(), **parts):
        codes = set(warned(loop.post(after_s, max_age_s=1e9, **parts)))
        assert {code for code in codes if code.startswith(("horizon_", "reading_"))} == set(warns)
        return outlook(solved[-1])

    return outlook_after


def test_a_horizon_begins_at_its_post_and_moves_on(post, solved):
    loop = stored()
    assert post(loop, horizon=sun(1, 2, 3)) == ([1, 2, 3], 900)
    assert post(loop, 100) == ([1, 2, 3], 800)
    assert post(loop, 800) == ([2, 3], 900)
    assert post(loop, 1799) == ([3], 1)
    assert solved[-1].horizon.now_s == loop.now
    assert post(loop, 1, warns=["horizon_used_up"]) == ([OWN], None)


def test_a_horizon_is_replaced_whole_or_dropped(post):
    loop = stored(START, sun(1, 2, 3))
    assert post(loop, 60) == ([1, 2, 3], 840)
    assert post(loop, horizon={"step_s": 60, "sources": [{"id": "grid", "price": [1, 2]}]}) == ([OWN, OWN], 60)
    assert post(loop, horizon={"step_s": 60}) == ([OWN], None)
    assert post(loop) == ([OWN], None)


def test_a_stored_horizon_without_a_timestamp_begins_at_the_first_post(post):
    loop = stored(None, sun(1, 2))
    assert post(loop, HOUR) == ([1, 2], 900)
    assert post(loop, 1000) == ([2], 800)


def test_a_stored_horizon_may_be_past_or_ahead(post):
    assert post(stored(START - HOUR, sun(1, 2)), warns=["horizon_used_up"]) == ([OWN], None)
    loop = stored(START + HOUR, sun(1, 2))
    assert post(loop, 0, warns=["horizon_not_begun"]) == ([OWN], None)
    assert post(loop, HOUR + 30) == ([1, 2], 870)


def test_a_later_reading_counts_for_the_rest_of_its_period(post):
    loop = stored(START, sun(1, 2, None))
    assert post(loop, devices=[{"id": "roof", "p_max_kw": 6}])[0] == [6, 2, 6]
    assert post(loop)[0] == [6, 2, 6]
    assert post(loop, 900, devices=[{"id": "roof", "p_max_kw": 7, "quality": "stale"}])[0] == [2, 6]


def test_in_one_post_the_series_counts(post):
    loop, reading = stored(), [{"id": "roof", "p_max_kw": 6}]
    assert post(loop, devices=reading, horizon=sun(1, 2), warns=["reading_overruled"])[0] == [1, 2]
    assert post(loop)[0] == [1, 2]
    assert post(loop, devices=reading, horizon=sun(6, 2))[0] == [6, 2]
    assert post(loop, devices=reading, horizon=sun(None, 2))[0] == [6, 2]


def test_a_post_from_a_fast_clock_counts_from_its_arrival(post):
    loop = stored(START, sun(1, 2))
    assert post(loop, 100, ahead_s=1e9) == ([1, 2], 800)
    assert post(loop, 100) == ([1, 2], 700)


@pytest.mark.parametrize("in_snapshot", [False, True])
def test_a_horizon_from_a_fast_clock_goes_by_it_until_it_is_put_right(post, in_snapshot):
    loop = stored(START + HOUR, sun(1, 2, 3)) if in_snapshot else stored()
    assert post(loop, 0, ahead_s=HOUR, horizon=None if in_snapshot else sun(1, 2, 3)) == ([1, 2, 3], 900)
    assert post(loop, 0, ahead_s=HOUR + 1000) == ([2, 3], 800)
    assert post(loop, 1900) == ([3], 800)
    assert outlook(network_of(to_document(loop.tables))) == ([3], 800)


def test_an_export_has_what_is_left(post):
    loop = stored(START, sun(1, 2, 3))
    left = post(loop, 1000, devices=[{"id": "roof", "p_max_kw": 6}])
    assert outlook(network_of(to_document(loop.tables))) == left == ([6, 3], 800)
    loop.post(HOUR)
    assert "horizon" not in to_document(loop.tables)


@pytest.mark.parametrize(
    ("parts", "pointer", "words"),
    [
        ({"horizon": sun(1, -5)}, "/horizon/devices/0/p_max_kw/1", "In period 1: "),
        ({"horizon": {"devices": []}}, "/horizon/step_s", "required"),
        ({"devices": [{"id": "roof", "p_min_kw": 2}]}, "/devices/0/p_min_kw", "In period 1 of the stored horizon"),
    ],
)
def test_a_post_that_leaves_a_period_wrong_is_refused_whole(post, parts, pointer, words):
    loop = stored(START, sun(5, 1))
    with pytest.raises(InputError) as caught:
        loop.post(**parts)
    assert [(fault.pointer, words in fault.message) for fault in caught.value.faults] == [(pointer, True)]
    assert post(loop)[0] == [5, 1]


def test_corrections_last_for_the_largest_age_and_then_fade(monkeypatch):
    cases, pursue = [], pipeline.pursue
    monkeypatch.setattr(pipeline, "pursue", lambda one, *given: cases.append(one.case) or pursue(one, *given))
    loop = stored(START, sun(5, 1, 1))
    loop.post(0)
    assert loop.post(100, buses=[{"id": "2", "measured_vm_pu": 1.07}], max_age_s=850).model_errors
    first, second, third = (1.1 - one.problem.band[2, 1] for one in (cases[-1], *cases[-1].later))
    assert first > 0.001
    assert (second, third) == pytest.approx((first, first / math.e))
