"""Ways to write the same grid differently, which must not change the answer."""

import copy
import random

import numpy as np
import pytest

from tests.support import contract
from tests.support.grids import random_snapshot
from tests.support.replay import setpoints_of
from tests.support.solving import by_id, powers, solved

SEEDS = range(40)


def reordered(snapshot):
    for rows in snapshot.values():
        if isinstance(rows, list):
            random.Random(1).shuffle(rows)


def ends_swapped(snapshot):
    for row in snapshot["lines"] + snapshot["switches"]:
        row["from_bus"], row["to_bus"] = row["to_bus"], row["from_bus"]
        if "open_end" in row:
            row["open_end"] = {"from": "to", "to": "from"}[row["open_end"]]


def angles_turned(snapshot):
    for source in snapshot["sources"]:
        source["va_deg"] += 77


def in_other_units(snapshot, kva=1, kv=1):
    by_suffix = {"kw": kva, "kvar": kva, "kva": kva, "kv": kv, "a": kva / kv, "ohm": kv**2 / kva, "us": kva / kv**2}
    for row in (row for rows in snapshot.values() if isinstance(rows, list) for row in rows):
        row |= {key: value * by_suffix[unit] for key, value in row.items() if (unit := key.split("_")[-1]) in by_suffix}
        if "c2" in row.get("utility", {}):
            row["utility"]["c2"] /= kva


def in_another_currency(snapshot, rate):
    for source in snapshot["sources"]:
        source["price"] = rate * source.get("price", 0)
    for device in snapshot["devices"]:
        device["eta"] = rate * device.get("eta", 0.01)
        utility = device["utility"]
        utility |= {key: rate * utility.get(key, 1) for key in (("c1", "c2") if "c1" in utility else ("weight",))}


@pytest.mark.parametrize(
    ("rewrite", "arguments"),
    [
        (reordered, {}),
        (ends_swapped, {}),
        (angles_turned, {}),
        (in_other_units, {"kv": 7}),
        (in_other_units, {"kva": 1000}),
        (in_other_units, {"kva": 0.001, "kv": 0.1}),
        (in_another_currency, {"rate": 1000}),
        (in_another_currency, {"rate": 0.001}),
    ],
)
def test_the_answer_stays(rewrite, arguments):
    kva, rate = arguments.get("kva", 1), arguments.get("rate", 1)
    for seed in SEEDS:
        original = random_snapshot(seed, buses=12)
        rewritten = copy.deepcopy(original)
        rewrite(rewritten, **arguments)
        before, after = solved(original), solved(rewritten)

        assert after["status"] == before["status"], seed
        if before["status"] == "optimal":
            stake = contract.stake(original, setpoints_of(before))
            assert after["welfare"] / kva / rate == pytest.approx(before["welfare"], 1e-9, 1e-5 * stake), seed
            ratings = np.array([row["s_max_kva"] for _, row in sorted(by_id(original["devices"]).items())])
            assert (1e-3 * ratings >= abs(powers(after) / kva - powers(before)).T).all(), seed
            voltages = [{bus["id"]: bus["vm_pu"] for bus in result["buses"]} for result in (before, after)]
            assert voltages[1] == pytest.approx(voltages[0], abs=1e-4), seed


def test_the_same_snapshot_gives_the_same_numbers():
    first, second = solved(random_snapshot(1)), solved(random_snapshot(1))
    assert (first["setpoints"], first["buses"]) == (second["setpoints"], second["buses"])
