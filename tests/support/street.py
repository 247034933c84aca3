"""A snapshot of any size, for tests and benchmarks of the service rather than of the solver."""

HOUSES_PER_STREET = 20

SLOW = {"multiplier_bound": 1e-9, "rho_growth": 1, "max_iterations": 10_000, "multiplier_tolerance": 0}
"""A fixed penalty and no multipliers never converge: a solve of `streets(4000)` runs on for many seconds."""


def streets(houses=10, **top_level):
    """Low-voltage streets from one busbar, with more rooftop PV than their voltage band can take."""
    snapshot = {"buses": [_bus("busbar")], "sources": [{"id": "grid", "bus": "busbar", "vm_pu": 1.02}]}
    snapshot |= {"lines": [], "loads": [], "devices": []}
    cable_ohm = 1.5 / min(houses, HOUSES_PER_STREET) ** 2  # the same rise of voltage at any length
    for n in range(houses):
        bus, before = f"b{n}", f"b{n - 1}" if n % HOUSES_PER_STREET else "busbar"
        snapshot["buses"].append(_bus(bus))
        snapshot["lines"].append(
            {"id": f"cable{n}", "from_bus": before, "to_bus": bus, "r_ohm": cable_ohm, "x_ohm": cable_ohm / 3}
        )
        snapshot["loads"].append({"id": f"house{n}", "bus": bus, "p_kw": 0.5 + n % 7 / 5, "q_kvar": 0.2})
        snapshot["devices"].append({"id": f"roof{n}", "bus": bus, "s_max_kva": 15, "p_max_kw": 14, "pf_min": 0.95})
    return snapshot | top_level


def four_wire_streets(houses=10):
    """The same streets as an unbalanced grid, with each house and its PV on one phase."""
    snapshot = streets(houses)
    for line in snapshot["lines"]:
        line |= {"phases": "abcn", "r0_ohm": 4 * line["r_ohm"], "x0_ohm": 4 * line["x_ohm"]}
    for n, (load, device) in enumerate(zip(snapshot["loads"], snapshot["devices"], strict=True)):
        load["phases"] = device["phases"] = "abc"[n % 3]
    return snapshot


def _bus(name):
    return {"id": name, "vn_kv": 0.4, "v_min_pu": 0.95, "v_max_pu": 1.05}
