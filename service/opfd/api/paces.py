"""Remembers which networks' posts are quick and which are slow, separately for each goal."""

from collections import OrderedDict
from typing import NamedTuple

from opfd.workers.queues import MOST_REMEMBERED_NETWORKS

# A slow network counts as quick again after this many quick posts in a row. Each move to another lane may cost a cold
# start, so a network near the threshold should not move at every post.
QUICK_POSTS_TO_RETURN = 10


class _Pace(NamedTuple):
    kind: int  # a hash of whatever else decided how long the last post took
    quick_posts_owed: int  # 0 for a quick network


class Paces:
    """The pace of each network's last post. Until its first post, a network is neither quick nor slow."""

    def __init__(self, quick_s: float) -> None:
        self._quick_s = quick_s
        self._paces: OrderedDict[str, dict[str, _Pace]] = OrderedDict()

    def is_slow(self, network_id: str, goal: str) -> bool:
        pace = self._paces.get(network_id, {}).get(goal)
        return bool(pace and pace.quick_posts_owed)

    def is_quick(self, network_id: str, goal: str, kind: int) -> bool:
        """Tell whether the network's last post with this goal was of the same kind, and quick."""
        return self._paces.get(network_id, {}).get(goal) == _Pace(kind, 0)

    def note(self, network_id: str, goal: str, kind: int, cpu_s: float) -> None:
        by_goal = self._paces[network_id] = self._paces.pop(network_id, {})
        owed = by_goal[goal].quick_posts_owed if goal in by_goal else 0
        by_goal[goal] = _Pace(kind, QUICK_POSTS_TO_RETURN if cpu_s > self._quick_s else max(owed - 1, 0))
        if len(self._paces) > MOST_REMEMBERED_NETWORKS:
            self._paces.popitem(last=False)

    def forget(self, network_id: str) -> None:
        self._paces.pop(network_id, None)
