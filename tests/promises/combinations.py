"""One small grid and three measurement posts, for every combination of the features that meet in the loop."""

from itertools import combinations

from tests.support.phases import by_sequences, lane

FEATURES = ("unbalanced", "taps", "horizon", "meters", "envelopes", "impossible", "switching")
COMBINATIONS = ["+".join(some) or "plain" for count in range(8) for some in combinations(FEATURES, count)]
BY_CONDUCTOR = ("phases", "vector_group", "r0_ohm", "x0_ohm")
NOT_REPEATABLE = ("timing", "history", "residuals", "runs")


def network(features):
    """A lane with PV at three houses, and a spur that a switch can join to the end of the lane."""
    grid = lane(i_max_a=90)
    grid["buses"] += [{"id": name, "vn_kv": 0.4, "v_min_pu": 0.9, "v_max_pu": 1.06} for name in ("spur", "tie")]
    grid["lines"] += [by_sequences("to-spur", "busbar", "spur", 0.08, i_max_a=60)]
    grid["lines"] += [by_sequences("to-tie", "spur", "tie", 0.3, b_us=40)]
    grid["switches"] = [{"id": "ring", "from_bus": "tie", "to_bus": "three", "closed": False}]
    grid["loads"].append({"id": "pump", "bus": "spur", "p_kw": 80 if "impossible" in features else 6, "q_kvar": 2})
    grid["sources"][0]["price"] = 0.1
    grid["transformers"][0] |= {"pfe_kw": 0.4, "i0_percent": 0.3, "tap_step_percent": 2.5, "tap_min": -2, "tap_max": 2}
    grid["transformers"][0]["tap_controllable"] = "taps" in features
    if "horizon" in features:
        battery = {"id": "battery", "bus": "two", "kind": "storage", "s_max_kva": 6, "q_min_kvar": 0, "q_max_kvar": 0}
        grid["devices"].append(battery | {"capacity_kwh": 10, "energy_kwh": 4, "energy_end_kwh": 5})
        grid["horizon"] = {
            "step_s": 900,
            "start": "2026-06-21T12:00:00Z",
            "sources": [{"id": "grid", "price": [0.1, 0.3, 0.2], "vm_pu": [None, 1.005, 1.012]}],
            "loads": [{"id": "one", "p_kw": [None, 4, 1]}],
            "devices": [{"id": "three", "p_max_kw": [None, 9, 20]}],
        }
    if "unbalanced" not in features:
        for table in ("lines", "transformers", "loads", "devices"):
            grid[table] = [{name: row[name] for name in row if name not in BY_CONDUCTOR} for row in grid[table]]
        for device in grid["devices"][:3]:
            device["s_max_kva"] = 30
        grid["buses"][4]["v_max_pu"] = 1.035
    return grid


def meters(features, drift=0.0):
    """Readings that are a little above what the model gives at these outputs."""
    outputs = {"one": 8, "two": 8, "three": 8} | ({"battery": -2} if "horizon" in features else {})
    high, low, amperes = (1.05, 1.02, 31) if "unbalanced" in features else (1.025, 1.021, 30)
    voltages = {"three": high + drift, "two": low}
    if "unbalanced" in features:
        voltages = {"three": [None, None, high + drift], "two": [low, 1.04, None]}
    return {
        "buses": [{"id": name, "measured_vm_pu": value} for name, value in voltages.items()],
        "lines": [{"id": "to-one", "measured_i_from_a": amperes + 500 * drift}],
        "transformers": [{"id": "station", "measured_i_lv_a": 100 if "impossible" in features else 35}],
        "devices": [{"id": name, "measured_p_kw": p, "measured_q_kvar": 0} for name, p in outputs.items()],
    }


def posts(features):
    loads = [{"id": "two", "p_kw": 3.5}, {"id": "three", "p_kw": 0, "q_kvar": 0}]
    bodies = [
        {"loads": loads[:1], "devices": [{"id": "one", "p_max_kw": 21}]},
        {"loads": loads[1:], "sources": [{"id": "grid", "vm_pu": 1.014}]},
        {"switches": [{"id": "ring", "closed": True}]} if "switching" in features else {"loads": loads[:1]},
    ]
    for count, body in enumerate(bodies):
        read = meters(features, 0.003 * count) if "meters" in features else {}
        tables = {name: body.get(name, []) + read.get(name, []) for name in body | read}
        yield {"timestamp": f"2026-06-21T12:0{count + 1}:00Z"} | tables


def answers(http, combination, **options):
    """Stores the grid, sends the posts, and returns what is repeatable of each answer."""
    features, route = combination.split("+"), f"/v1/networks/{combination}"
    options |= {"goal": "envelopes", "load_margin_percent": 10} if "envelopes" in features else {}
    http.put(route, json=network(features)).raise_for_status()
    replies = [http.post(f"{route}/measurements", json=body, params=options) for body in posts(features)]
    return [repeatable(reply.json()) | {"code": reply.status_code} for reply in replies]


def repeatable(answer):
    return {name: value for name, value in answer.items() if name not in (*NOT_REPEATABLE, "id", "instance")}
