"""What makes an ordinary snapshot awkward. Each function changes a Draft in one way."""


def _generators(draft):
    return [device for device in draft.tables["devices"] if device["kind"] in ("pv", "wind", "generator")]


def _feeder_zone(draft):
    return draft.rng.choice([zone for zone in draft.zones if len(zone.buses) > 1])


def _split_line(draft, line):
    """Moves the line's to end onto a new bus. Answers with the two buses that are left to be joined."""
    old, line["to_bus"] = line["to_bus"], draft.bus(draft.zone_of(line["to_bus"]))
    return {"from_bus": line["to_bus"], "to_bus": old}


def _whole_lines(draft):
    return [line for line in draft.tables["lines"] if line["r_ohm"] > 1e-4 and "open_end" not in line]


def separate_grids(draft):
    draft.grid(draft.rng.randint(3, 15))


def second_source(draft):
    first = draft.tables["sources"][0]
    zone = draft.zones[0] if len(draft.zones[0].buses) > 1 else draft.zones[1]
    far = draft.bus(zone)
    draft.line(zone, zone.buses[-2], far, km=zone.span_km * len(zone.buses) ** 0.7)
    draft.source(zone, far, first["vm_pu"] + draft.between(-0.005, 0.005), zone.angle + draft.between(-0.2, 0.2))


def rings_closed(draft):
    for _ in range(1 + len(draft.tables["buses"]) // draft.rng.choice([5, 15, 40])):
        zone = _feeder_zone(draft)
        draft.line(zone, *draft.rng.sample(zone.buses, 2))


def open_rings(draft):
    """Open at a line's end, at a switch, and by a line out of service."""
    zone = _feeder_zone(draft)
    draft.line(zone, *draft.rng.sample(zone.buses, 2))["open_end"] = draft.rng.choice(["from", "to"])
    draft.line(zone, *draft.rng.sample(zone.buses, 2))["in_service"] = False
    one, other = draft.rng.sample(zone.buses, 2)
    draft.add("switches", from_bus=one, to_bus=other, closed=False)


def closed_switches(draft):
    for line in draft.some(_whole_lines(draft), 0.15):
        draft.add("switches", **_split_line(draft, line))


def micro_ohm(draft):
    for line in draft.some(_whole_lines(draft), 0.15):
        ohm = draft.decades(1e-6, 1e-4)
        draft.add("lines", **_split_line(draft, line), r_ohm=ohm, x_ohm=ohm * draft.rng.choice([0, 1]), i_max_a=1000)


def zero_impedance(draft):
    for line in draft.some(_whole_lines(draft), 0.15):
        link = draft.add("lines", **_split_line(draft, line), r_ohm=0, x_ohm=0)
        if draft.chance(0.4):
            link["i_max_a"] = draft.rng.choice([120, 1000])


def lines_without_current(draft):
    for _ in range(draft.rng.randint(1, 4)):
        zone = _feeder_zone(draft)
        draft.line(zone, draft.rng.choice(zone.buses), draft.bus(zone)).update(b_us=0, g_us=0)


def long_cable(draft):
    """Its charging current makes the two ends differ."""
    zone = max((zone for zone in draft.zones if len(zone.buses) > 1), key=lambda zone: zone.kv)
    cable = draft.line(zone, zone.buses[0], draft.bus(zone), km=zone.span_km * len(zone.buses) ** 0.7)
    cable |= {"b_us": 0.1 * zone.kva / zone.kv**2 * 1e3, "i_max_a": 0.25 * zone.kva / zone.kv}
    draft.generator(zone.buses[-1], 0.6 * zone.kva)


def tiny_beside_huge(draft):
    zone = max(draft.zones, key=lambda zone: (len(zone.buses) > 1, zone.kva))
    draft.generator(draft.rng.choice(zone.buses), max(2000, zone.kva))
    for _ in range(draft.rng.randint(1, 3)):
        draft.generator(draft.rng.choice(_feeder_zone(draft).buses), 0.8)


def night(draft):
    for device in draft.some(_generators(draft), draft.rng.choice([0.5, 1])):
        device["p_max_kw"] = 0


def one_watt(draft):
    for device in draft.some(_generators(draft), draft.rng.choice([0.3, 1])):
        device["p_max_kw"] = 0.001


def unity_power_factor(draft):
    for device in draft.some(draft.tables["devices"], draft.rng.choice([0.5, 1])):
        device["pf_min"] = 1


def no_power_factor_limit(draft):
    for device in draft.tables["devices"]:
        device.pop("pf_min", None)


def lossless(draft):
    for device in draft.tables["devices"]:
        device["eta"] = 0


def fixed_devices(draft):
    for device in draft.some(_generators(draft), 0.2):
        device["p_min_kw"] = device["p_max_kw"] = device["s_max_kva"] * draft.between(0.02, 0.2)
        if draft.chance(0.5):
            device["q_min_kvar"] = device["q_max_kvar"] = 0


def switched_off(draft):
    for device in draft.some(draft.tables["devices"], 0.25):
        device |= {"in_service": False} if "p_min_kw" in device or draft.chance(0.6) else {"s_max_kva": 0}
    for load in draft.some(draft.tables["loads"], 0.1):
        load["in_service"] = False


def export_cap(draft):
    source = draft.tables["sources"][0]
    kva = next(zone.kva for zone in draft.zones if len(zone.buses) > 1)
    source["p_min_kw"] = -kva * draft.rng.choice([0, 0.05, 0.3])
    if draft.chance(0.4):
        source |= {"p_max_kw": kva / 2, "q_min_kvar": -kva / 8, "q_max_kvar": kva / 8}


def nothing_binds(draft):
    for device in draft.tables["devices"]:
        device |= {key: value / 20 for key, value in device.items() if key.endswith(("_kw", "_kvar", "_kva"))}


def must_run(draft):
    """Mostly infeasible, by overvoltage or overload."""
    for device in _generators(draft):
        device["p_min_kw"] = 0.9 * min(device.get("p_max_kw", device["s_max_kva"]), device["s_max_kva"])


def no_devices(draft):
    draft.tables["devices"].clear()


def heavy_load(draft):
    """Often infeasible, by undervoltage or overload."""
    _scale_loads(draft, draft.between(6, 16))


def loads_in_watts(draft):
    """Mostly without any power flow."""
    _scale_loads(draft, 1000)


def _scale_loads(draft, factor):
    for load in draft.tables["loads"]:
        load |= {"p_kw": factor * load["p_kw"], "q_kvar": factor * load["q_kvar"]}


def congested_market(draft):
    """No fixed load, and flexible loads that bid high behind lines which cannot carry all that they want."""
    zone = _feeder_zone(draft)
    draft.tables["loads"].clear()
    for bus in draft.some(zone.buses[1:], 0.15):
        kva, site = zone.kva * draft.between(0.1, 0.8), draft.bus(zone)
        bid = {"kind": "linear", "weight": -draft.decades(5, 5000)}
        draft.add("devices", bus=site, kind="load", s_max_kva=kva, pf_min=draft.rng.choice([0.95, 1]), utility=bid)
        for start in (bus, draft.rng.choice(zone.buses[:-1]))[: draft.rng.randint(1, 2)]:
            draft.line(zone, start, site)["i_max_a"] = draft.between(0.1, 0.6) * kva / (3**0.5 * zone.kv)


def voltage_holders(draft):
    """Machines on spurs of their own, each of which holds the voltage there."""
    for _ in range(draft.rng.randint(1, 2)):
        zone = _feeder_zone(draft)
        start, site = draft.rng.choice(zone.buses), draft.bus(zone)
        draft.line(zone, start, site, km=zone.span_km * len(zone.buses) ** 0.7 / 3).update(i_max_a=1e5)
        held, kva = draft.between(1, 1.03), zone.kva * draft.between(0.5, 1.5)
        draft.tables["buses"][-1] |= {"v_min_pu": held, "v_max_pu": held}
        draft.add("devices", bus=site, kind="generator", s_max_kva=kva, p_max_kw=kva / 2, utility=draft.utility(kva))


def dead_island(draft):
    live = _feeder_zone(draft)
    dead = draft.zone(live.kv, draft.rng.randint(1, 5))
    draft.populate(dead)
    draft.add("switches", from_bus=live.buses[-1], to_bus=dead.buses[0], closed=False)


# How often each occurs, in the order in which they are applied.
SHARES = {
    separate_grids: 0.08,
    second_source: 0.15,
    rings_closed: 0.35,
    open_rings: 0.25,
    closed_switches: 0.25,
    micro_ohm: 0.12,
    zero_impedance: 0.12,
    lines_without_current: 0.15,
    long_cable: 0.06,
    tiny_beside_huge: 0.12,
    night: 0.08,
    one_watt: 0.08,
    unity_power_factor: 0.1,
    no_power_factor_limit: 0.08,
    lossless: 0.08,
    fixed_devices: 0.12,
    switched_off: 0.12,
    export_cap: 0.15,
    nothing_binds: 0.03,
    must_run: 0.05,
    no_devices: 0.02,
    heavy_load: 0.06,
    loads_in_watts: 0.015,
    congested_market: 0.08,
    voltage_holders: 0.08,
    dead_island: 0.1,
}
ODDITIES = {oddity.__name__: oddity for oddity in SHARES}
