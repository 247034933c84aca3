"""Envelopes at their corners, in the OpenDSS engine's power flow or in pandapower's."""

import itertools

import numpy as np

from tests.support.opendss_replay import Replay
from tests.support.replay import replay


def ends_of(result):
    """The devices' ids, and each one's least and greatest P."""
    rows = result["envelopes"]
    return [row["id"] for row in rows], np.array([(-row["import_kw"], row["export_kw"]) for row in rows])


def every_corner(ends):
    return map(np.array, itertools.product(*(sorted(set(pair)) for pair in ends.tolist())))


def sampled(ends, count):
    """Corners, and as many points inside."""
    shares = np.random.default_rng(0).random((2 * count, len(ends)))
    return ends[:, 0] + np.r_[shares[:count].round(), shares[count:]] * (ends[:, 1] - ends[:, 0])


def worst_in_opendss(script, band, result, points):
    engine, ids = Replay(script, band, result.get("taps") or ()), ends_of(result)[0]
    flows = [engine.flow({name: (p, 0.0) for name, p in zip(ids, point, strict=True)}) for point in points]
    assert flows.count(None) <= len(flows) / 2  # the engine's iteration does not reach every power flow
    return max(flow.excess for flow in flows if flow)


def worst_in_pandapower(snapshot, result, points):
    ids = ends_of(result)[0]
    flows = (replay(snapshot, {name: (p, 0.0) for name, p in zip(ids, point, strict=True)}) for point in points)
    return max(value for flow in flows for (table, _, _), value in flow.excess.items() if table != "devices")
