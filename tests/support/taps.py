"""Random grids with tap changers, and their best positions by trying every one."""

import copy
import itertools
import random

from tests.support.grids import random_snapshot
from tests.support.solving import solved


def with_taps(seed, parallel=False, far_off=False):
    """None if the seed's grid has no transformer. Up to two are controllable; `far_off` posts them at an end."""
    rng, snapshot = random.Random(seed), random_snapshot(seed, buses=14, oddities=[])
    if not (transformers := snapshot.get("transformers")):
        return None
    if parallel:
        transformers.insert(1, transformers[0] | {"id": "beside"})
    posted = rng.choice((-3, 3))
    for one in transformers[:2]:
        one |= {"tap_controllable": True, "tap_min": -3, "tap_max": 3, "tap_step_percent": rng.choice((1.5, 2.5))}
        one |= {"tap_pos": posted if far_off else 0, "tap_side": rng.choice(("hv", "lv"))}
    if parallel:
        transformers[1] |= {name: transformers[0][name] for name in ("tap_step_percent", "tap_side")}
        transformers[1]["tap_group"] = "by itself"
    return snapshot


def at_every_position(snapshot):
    """The welfare less the taps' costs, by the positions at which the limits can be kept."""
    held, found = copy.deepcopy(snapshot), {}
    taps = [one for one in held["transformers"] if one.get("tap_controllable")]
    posted = [one["tap_pos"] for one in taps]
    for positions in itertools.product(*(range(one["tap_min"], one["tap_max"] + 1) for one in taps)):
        for one, position in zip(taps, positions, strict=True):
            one["tap_pos"] = position
        if (result := solved(held, taps="held", detail="setpoints"))["status"] == "optimal":
            paid = sum(one.get("tap_cost", 0) * abs(one["tap_pos"] - at) for one, at in zip(taps, posted, strict=True))
            found[positions] = result["welfare"] - paid
    return found
