"""A station with next to no impedance at one place, for either network model."""

PLACES = ("source", "breaker", "busbar", "ring", "chain", "joint", "regulator")


def station(place, ohm, kv=115.0, load_kw=5.0, pv_kva=3000.0, rated=True, unbalanced=True):
    """A source, a transformer, and a cable to a load and PV. With `ohm` at 0 there is an ideal switch at the place."""
    buses, lines, switches, low = {"grid": kv}, [], [], min(kv, 12.47)
    kva = 10_000 if kv > 1 else 100
    scale = kva / 10_000

    def link(first, second, times=1):
        buses.setdefault(second, buses[first])
        ends = {"id": f"link {len(lines) + len(switches)}", "from_bus": first, "to_bus": second}
        limit = {"i_max_a": 2 * kva / buses[first]} if rated else {}
        (lines if ohm else switches).append(ends | ({"r_ohm": times * ohm, "x_ohm": 0} | limit if ohm else {}))
        return second

    def transformer(name, first, second, level, percent):
        buses[second] = level
        rating = {"sn_kva": kva, "vn_hv_kv": buses[first], "vn_lv_kv": level}
        row = {"id": name, "hv_bus": first, "lv_bus": second, "vk_percent": percent, "vkr_percent": percent / 20}
        return row | rating | ({"vector_group": "YNyn0"} if unbalanced else {})

    source, high = {"id": "grid", "bus": "grid"}, "grid"
    if unbalanced:
        impedance = ohm if place == "source" else 1e-3 * kv**2 / kva
        source |= {"r_ohm": impedance / 4, "x_ohm": impedance} if impedance else {}
    if place in ("breaker", "ring"):
        high = link("grid", "bay")
    if place == "ring":
        link(link("grid", "other bay", 2), "bay", 3)
    for number in range(120 if place == "chain" else 0):
        high = link(high, f"section {number}")
    transformers, start = [transformer("main", high, "busbar", low, 8)], "busbar"
    if place == "busbar":
        start = link("busbar", "panel")
    if place == "regulator" and ohm:
        transformers.append(transformer("regulator", "busbar", start := "panel", low, max(ohm, 1e-9)))
    buses["end"], base_ohm = low, 1e3 * low**2 / kva
    cable = {"id": "cable", "from_bus": start, "to_bus": "end", "r_ohm": 0.2 * base_ohm, "x_ohm": 0.05 * base_ohm}
    end = link("end", "site") if place == "joint" else "end"
    phase = {"phases": "a"} if unbalanced else {}
    for line in (cable, *lines) if unbalanced else ():
        line |= {"r0_ohm": line["r_ohm"], "x0_ohm": line["x_ohm"]}
    return {
        "buses": [{"id": name, "vn_kv": level, "v_min_pu": 0.9, "v_max_pu": 1.04} for name, level in buses.items()],
        "sources": [source],
        "lines": [cable, *lines],
        "switches": switches,
        "transformers": transformers,
        "loads": [{"id": "load", "bus": end, "p_kw": load_kw * scale, "q_kvar": load_kw * scale / 3} | phase],
        "devices": [{"id": "pv", "bus": end, "kind": "pv", "s_max_kva": pv_kva * scale, "pf_min": 1}] * (pv_kva > 0),
    }
