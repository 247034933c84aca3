"""A random distribution grid under construction: voltage levels, their feeders, and what is connected to them."""

import math
import random
from dataclasses import dataclass, field

TABLES = ("buses", "sources", "lines", "transformers", "switches", "shunts", "loads", "devices")

# By nominal voltage: Ω/km of resistance and reactance, µS/km, and A.
CONDUCTORS = {
    0.4: [(0.21, 0.08, 260, 270), (0.44, 0.085, 210, 180), (0.64, 0.3, 3, 140)],
    10: [(0.21, 0.11, 100, 300), (0.6, 0.37, 3, 210)],
    20: [(0.16, 0.12, 85, 360), (0.31, 0.13, 70, 250), (0.83, 0.38, 3, 170)],
    110: [(0.12, 0.39, 2.9, 640), (0.06, 0.14, 45, 590)],
}
REACH_KM = {0.4: (0.15, 0.9), 10: (2, 10), 20: (4, 25), 110: (20, 80)}
STATION_KVA = {
    0.4: (100, 160, 250, 400, 630),
    10: (6300, 10_000, 16_000),
    20: (10_000, 16_000, 25_000),
    110: (200_000,),
}


@dataclass
class Zone:
    """The buses of one voltage level behind one busbar, which is the first."""

    kv: float
    kva: float
    angle: float
    band: tuple[float, float]
    buses: list[str] = field(default_factory=list)
    span_km: float = 0.0


class Draft:
    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.tables = {table: [] for table in TABLES}
        self.zones = []
        self.utility_kinds = self.rng.choice([["log"]] * 3 + [["alpha_fair"], ["linear"], ["quadratic"], []])
        self.alpha = self.rng.choice([0, 0.5, 1, 2, 2, 3, 4, 8])
        self.weighted = self.chance(0.5)

    def chance(self, probability):
        return self.rng.random() < probability

    def between(self, low, high):
        return float(f"{self.rng.uniform(low, high):.5g}")

    def decades(self, low, high):
        """Uniform in the logarithm."""
        return float(f"{math.exp(self.rng.uniform(math.log(low), math.log(high))):.5g}")

    def some(self, rows, share):
        """About this share of the rows, and at least one if there is any."""
        return self.rng.sample(rows, min(len(rows), max(1, round(share * len(rows)))))

    def add(self, table, **fields):
        rows = self.tables[table]
        rows.append({"id": f"{table[:2]}{len(rows)}", **fields})
        return rows[-1]

    def zone_of(self, bus):
        return next(zone for zone in self.zones if bus in zone.buses)

    def bus(self, zone):
        zone.buses.append(self.add("buses", vn_kv=zone.kv, v_min_pu=zone.band[0], v_max_pu=zone.band[1])["id"])
        return zone.buses[-1]

    def line(self, zone, one, other, km=None):
        r, x, b, amperes = self.rng.choice(CONDUCTORS[zone.kv])
        km = km or zone.span_km * self.between(0.3, 1.7)
        ends = (one, other) if self.chance(0.8) else (other, one)
        line = self.add("lines", from_bus=ends[0], to_bus=ends[1], r_ohm=r * km, x_ohm=x * km, b_us=b * km)
        if self.chance(0.9):
            line["i_max_a"] = amperes
        if self.chance(0.05):
            line["g_us"] = 0.01 * b * km
        return line

    def zone(self, kv, size, angle=0.0):
        """A tree of `size` buses, in a few long feeders."""
        band = self.rng.choice([(0.9, 1.1), (0.95, 1.05), (0.94, 1.06), (0.9, 1.05)])
        zone = Zone(kv, self.rng.choice(STATION_KVA[kv]), angle, band)
        zone.span_km = self.between(*REACH_KM[kv]) / size**0.7
        self.zones.append(zone)
        self.bus(zone)
        for _ in range(size - 1):
            parent = zone.buses[-1] if self.chance(0.7) else self.rng.choice([zone.buses[0], *zone.buses])
            self.line(zone, parent, self.bus(zone))
        return zone

    def source(self, zone, bus, vm_pu=None, va_deg=None):
        vm_pu, va_deg = vm_pu or self.between(0.99, 1.03), zone.angle if va_deg is None else va_deg
        source = self.add("sources", bus=bus, vm_pu=vm_pu, va_deg=va_deg)
        if self.chance(0.3):
            source["price"] = self.between(-0.05, 0.5)
        return source

    def step_down(self, upper, at, kv, size):
        """A new zone, fed from the bus `at` through one transformer or two in parallel."""
        shift = self.rng.choice([0, 150, 150, 30, -30, 330])
        zone = self.zone(kv, size, upper.angle - shift)
        count = 2 if self.chance(0.12) else 1
        vk = self.between(4, 6) if kv < 1 else self.between(9, 16)
        plate = {
            "sn_kva": zone.kva / count,
            "vn_hv_kv": upper.kv * self.rng.choice([1, 1, 1, 1.02]),
            "vn_lv_kv": kv * self.rng.choice([1, 1, 1, 1.01]),
            "vk_percent": vk,
            "vkr_percent": vk * (0.25 if kv < 1 else 0.03),
            "shift_deg": shift,
        }
        if self.chance(0.7):
            plate |= {"pfe_kw": 0.002 * plate["sn_kva"], "i0_percent": self.between(0.2, 0.8)}
        if self.chance(0.5):
            plate |= {"tap_side": self.rng.choice(["hv", "lv"]), "tap_pos": self.rng.choice([-2, -1, 1, 2])}
            plate["tap_step_percent"] = self.rng.choice([0.5, 0.625, 1])
        if self.chance(0.25):
            plate["max_loading_percent"] = self.rng.choice([50, 70, 120])
        for _ in range(count):
            self.add("transformers", hv_bus=at, lv_bus=zone.buses[0], **plate)
        return zone

    def utility(self, s):
        kind = self.rng.choice(self.utility_kinds or ["log", "alpha_fair", "linear", "quadratic"])
        if kind == "quadratic":
            return {"kind": kind, "c1": self.between(0.2, 2), "c2": self.between(0, 1) / s}
        utility = {"kind": kind, "weight": self.decades(0.2, 5) if self.weighted else 1}
        if kind == "alpha_fair":
            utility["alpha"] = self.alpha
        if kind != "linear" and self.chance(0.25):
            utility["offset"] = self.rng.choice([0.001, 0.1, 1])
        return utility

    def generator(self, bus, s):
        kind = self.rng.choice(["pv"] * 4 + ["wind", "generator"])
        device = self.add("devices", bus=bus, kind=kind, s_max_kva=s, utility=self.utility(s))
        if self.chance(0.8):
            device["p_max_kw"] = s * self.between(0.5, 1.1)
        if self.chance(0.75):
            device["pf_min"] = self.rng.choice([0.8, 0.9, 0.9, 0.95])
        if self.chance(0.15):
            device |= {"q_min_kvar": -s * self.between(0.05, 0.6), "q_max_kvar": s * self.between(0.05, 0.6)}
        if self.chance(0.3):
            device["eta"] = self.between(0.002, 0.05)
        return device

    def battery(self, bus, s):
        bid = {"kind": "quadratic", "c1": self.between(0, 1), "c2": self.between(0, 0.5) / s}
        utility = bid if self.chance(0.7) else {"kind": "log", "offset": 1.5}
        return self.add("devices", bus=bus, kind="storage", s_max_kva=s, utility=utility)

    def flexible_load(self, bus, s):
        bid = {"kind": "quadratic", "c1": -self.between(0.1, 2), "c2": self.between(0, 0.5) / s}
        utility = bid if self.chance(0.7) else {"kind": "linear", "weight": -self.between(0.1, 2)}
        return self.add("devices", bus=bus, kind="load", s_max_kva=s, pf_min=0.95, utility=utility)

    def populate(self, zone):
        """A light load, and more generation than the zone can take."""
        sites = zone.buses[1:]
        if not sites:
            return
        demand = zone.kva * self.between(0.02, 0.15)
        homes = self.some(sites, 0.7)
        for bus in homes:
            p = demand / len(homes) * self.between(0.3, 1.7)
            self.add("loads", bus=bus, p_kw=p, q_kvar=p * self.between(-0.1, 0.45))
        roofs = self.rng.choices(sites, k=max(1, round(len(sites) * self.between(0.2, 0.9))))
        each = zone.kva * self.between(0.6, 2.5) / len(roofs)
        for bus in roofs:
            self.generator(bus, each * self.decades(0.3, 2.5))
        for make in (self.battery, self.flexible_load):
            for bus in self.some(sites, 0.1) if self.chance(0.3) else []:
                make(bus, each * self.between(0.1, 0.6))
        if self.chance(0.25):
            q = zone.kva * self.between(-0.03, 0.03)
            self.add("shunts", bus=self.rng.choice(sites), p_kw=abs(q) / 100, q_kvar=q)

    def grid(self, size):
        """One connected grid of about `size` buses with its source. Answers with the name of its layout."""
        first = len(self.zones)
        layout = self.rng.choice(["lv", "lv", "mv", "mv"] + ["mv_lv", "mv_lv", "hv_mv_lv"] * (size >= 12))
        medium = self.rng.choice([10, 20, 20])
        if layout in ("lv", "mv"):
            above, kv = (medium, 0.4) if layout == "lv" else (110, medium)
            top = self.zone(above, 1) if self.chance(0.75) else self.zone(kv, size)
            if top.kv != kv:
                self.step_down(top, top.buses[0], kv, size - 1)
        else:
            top = self.zone(110, max(2, size // 8) if layout == "hv_mv_lv" else 1)
            middle = self.step_down(top, top.buses[-1], medium, size // 3)
            stations = self.rng.randint(1, 4)
            for at in self.rng.choices(middle.buses, k=stations):
                self.step_down(middle, at, 0.4, max(2, (size - size // 3 - len(top.buses)) // stations))
        turn = self.between(-40, 40) if self.chance(0.2) else 0
        for zone in self.zones[first:]:
            zone.angle += turn
            self.populate(zone)
        self.source(top, top.buses[0])
        return layout
