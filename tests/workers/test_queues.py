"""Which task goes to which worker. The seats have no processes."""

import asyncio
from collections import Counter

import pytest

from opfd.api.paces import QUICK_POSTS_TO_RETURN, Paces
from opfd.workers import queues
from opfd.workers.frames import Message
from opfd.workers.queues import Cohort, Lane, Queues, Seat, Ticket


class Bench:
    def __init__(self, monkeypatch, loop, cores):
        self.now, self._loop = 100.0, loop
        monkeypatch.setattr(queues, "usable_cores", lambda: cores)
        monkeypatch.setattr(queues, "time", self)
        self.seats = [Seat(lane, warm=True) for lane in (Lane.LOOP, Lane.SOLVE, Lane.SOLVE, Lane.SLOW)]
        self.queues = Queues(self.seats)

    def monotonic(self):
        return self.now

    def add(self, network, lane=Lane.LOOP, size=1, unproven=False, cohort=None):
        cohort, answer = cohort or Cohort(size, 1e9, ""), self._loop.create_future()
        self.queues.add(Ticket(Message("measure", {}), lane, cohort, 0, network, unproven, answer=answer))

    def start(self):
        """Start all tasks that can start, and return the place of each one's seat."""
        started = {}
        while taken := self.queues.take():
            ticket, seat = taken
            seat.ticket, seat.began, started[ticket.network] = ticket, self.now, self.seats.index(seat)
        return started

    def finish(self):
        for seat in self.seats:
            seat.ticket = None

    def play(self, networks, size=1):
        """Post to each network, all at once or one at a time, and return where each was solved."""
        places = {}
        for network in networks:
            self.add(network, size=size)
            if size == 1:
                places |= self.start()
                self.finish()
        while started := self.start():
            places |= started
            self.finish()
        return places


@pytest.fixture
def bench(monkeypatch):
    loop = asyncio.new_event_loop()
    yield lambda cores=4: Bench(monkeypatch, loop, cores)
    loop.close()


NETWORKS = [f"n{number}" for number in range(300)]


@pytest.mark.parametrize("size", [1, 300])
@pytest.mark.parametrize(("cores", "shares"), [(4, [100, 100, 100]), (2, [32, 134, 134])])
def test_networks_are_spread_over_the_cores_and_stay_where_they_are(bench, size, cores, shares):
    own = bench(cores)
    first = own.play(NETWORKS, size)
    assert Counter(first.values()) == dict(enumerate(shares))
    assert own.play(NETWORKS[::-1], size) == first


def test_a_worker_that_starts_late_gets_its_share(bench):
    own = bench()
    own.seats[0].warm = False
    own.play(NETWORKS)
    own.seats[0].warm = True
    second = own.play(NETWORKS)
    assert Counter(second.values())[0] > 80
    assert own.play(NETWORKS) == second


def test_a_post_leaves_its_home_only_while_that_is_held_up(bench):
    own = bench()
    homes = own.play("abcd")
    assert homes["a"] == homes["d"]
    own.add("a")
    own.add("d")
    assert own.start() == {"a": homes["a"]}
    own.now += 1.1 * queues.PATIENCE_S
    assert own.start()["d"] != homes["d"]
    own.finish()
    assert own.play("d") == {"d": homes["d"]}


def test_unproven_and_slow_posts_leave_a_worker_to_the_quick_ones(bench):
    own = bench()
    own.play("q")
    for network in "abcdef":
        own.add(network, unproven=True)
        own.add(network.upper(), Lane.SLOW)
    assert set(own.start()) == {"a", "b", "A"}
    own.now += 1
    own.add("q")
    assert set(own.start()) == {"q"}


def test_a_single_post_goes_ahead_of_a_batch(bench):
    own = bench()
    own.play([*NETWORKS, "alone"])
    for network in NETWORKS:
        own.add(network, size=300)
    own.add("alone")
    assert "alone" in own.start()


def test_only_quick_posts_of_one_batch_and_one_home_are_bundled(bench):
    own = bench()
    homes, batch = own.play(NETWORKS[:9]), Cohort(9, 1e9, "")
    for network in NETWORKS[:9]:
        own.add(network, cohort=batch, unproven=network == "n6")
    own.add("n3", size=9)
    ticket, seat = own.queues.take()
    assert homes["n0"] == homes["n3"] == homes["n6"]
    assert [one.network for one in (ticket, *own.queues.take_bundle(ticket, seat))] == ["n0", "n3"]


def test_a_slow_network_counts_as_quick_again_after_a_run_of_quick_posts():
    paces = Paces(quick_s=1)
    assert not paces.is_quick("a", "setpoints", 7)
    paces.note("a", "setpoints", 7, 2.0)
    assert not paces.is_slow("a", "state")
    for _ in range(QUICK_POSTS_TO_RETURN):
        assert paces.is_slow("a", "setpoints")
        paces.note("a", "setpoints", 7, 0.1)
    assert (paces.is_quick("a", "setpoints", 7), paces.is_quick("a", "setpoints", 8)) == (True, False)
