"""What a snapshot's fields mean, for the oracles. Nothing here comes from opfd."""

import math
from typing import NamedTuple

CURVES = ("volt_var", "watt_var", "volt_watt")


class Capability(NamedTuple):
    """In kW and kvar. `cone` is the most |Q| / |P|."""

    p_min: float
    p_max: float
    q_min: float
    q_max: float
    s_max: float = math.inf
    cone: float = math.inf

    def excess(self, p, q):
        """How far outside this point lies, in kVA; not positive inside."""
        beyond_cone = abs(q) - self.cone * abs(p) if self.cone < math.inf else -math.inf
        box = max(self.p_min - p, p - self.p_max, self.q_min - q, q - self.q_max)
        return max(box, math.hypot(p, q) - self.s_max, beyond_cone)


class Sum(NamedTuple):
    """A range in kW for the total P of some of a site's devices."""

    site: str
    name: str
    devices: list
    low: float
    high: float


def rows(snapshot, table):
    """The elements in service, each without the fields that are null."""
    stated = [{key: value for key, value in row.items() if value is not None} for row in snapshot.get(table) or []]
    return [row for row in stated if row.get("in_service", True)]


def band(bus):
    return bus.get("v_min_pu", 0.9), bus.get("v_max_pu", 1.1)


def source_range(source):
    keys = ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar")
    return Capability(*(source.get(key, -math.inf if "min" in key else math.inf) for key in keys))


def has_q_curve(device):
    return "volt_var" in device or "watt_var" in device


def acts_by_itself(device):
    """Tell whether the device has a curve or takes no setpoint."""
    return any(name in device for name in CURVES) or not device.get("controllable", True)


def capability(device):
    """Return the device's ranges. A curve for Q replaces every limit of Q but the rating."""
    s, kind, pf = device["s_max_kva"], device.get("kind", "pv"), device.get("pf_min", 0)
    p_min = device.get("p_min_kw", -s if kind in ("storage", "load") else 0)
    p_max = device.get("p_max_kw", 0 if kind == "load" else s)
    q_min, q_max = device.get("q_min_kvar", -s), device.get("q_max_kvar", s)
    cone = math.sqrt(1 - pf * pf) / pf if pf else math.inf
    if has_q_curve(device):
        q_min, q_max, cone = -s, s, math.inf
    return Capability(max(p_min, -s), min(p_max, s), max(q_min, -s), min(q_max, s), s, cone)


def members(snapshot, site):
    """Return a site's loads and devices."""
    return [[one for one in rows(snapshot, table) if one.get("site") == site] for table in ("loads", "devices")]


def site_sums(snapshot):
    """Yield what the sites' maxima and guarantees ask of their devices."""
    live = idle_angles(snapshot) if snapshot.get("sites") else {}
    for site in rows(snapshot, "sites"):
        loads, devices = ([one for one in own if one["bus"] in live] for own in members(snapshot, site["id"]))
        drawn, able = sum(load["p_kw"] for load in loads), {one["id"]: capability(one) for one in devices}
        ends = drawn - site.get("import_max_kw", math.inf), drawn + site.get("export_max_kw", math.inf)
        yield Sum(site["id"], "maximum", list(able), *ends)
        made = {one["id"]: max(able[one["id"]].p_max, 0) for one in devices if _wants(one, 1)}
        used = {one["id"]: min(able[one["id"]].p_min, 0) for one in devices if _wants(one, -1)}
        fixed = sum(own.p_max for name, own in able.items() if own.p_min == own.p_max and name not in made | used)
        uncurtailed = sum(made.values()) + sum(used.values()) + fixed - drawn
        least = sum(made.values()) - max(uncurtailed - site.get("export_min_kw", 0), 0)
        most = sum(used.values()) + max(-uncurtailed - site.get("import_min_kw", 0), 0)
        yield Sum(site["id"], "export guarantee", list(made), least if least > 0 else -math.inf, math.inf)
        yield Sum(site["id"], "import guarantee", list(used), -math.inf, most if most < 0 else math.inf)


def _wants(device, sign):
    """Tell whether a generator (1) or a flexible load (-1) gains from its first kW. Storage wants nothing."""
    kind, step = device.get("kind", "pv"), sign * 1e-9 * device["s_max_kva"]
    is_of_kind = kind == "load" if sign < 0 else kind not in ("load", "storage")
    lossless = device | {"eta": 0}
    return is_of_kind and step and "capacity_kwh" not in device and worth(lossless, step, 0) > worth(lossless, 0, 0)


def worth(device, p, q, log=math.log):
    """A device's welfare, but for a constant, which at a large α would swamp every difference."""
    s, utility = device["s_max_kva"], device.get("utility", {})
    kind, weight = utility.get("kind", "log"), utility.get("weight", 1)
    lost = device.get("eta", 0.01) * (p**2 + q**2) / s
    if kind == "quadratic":
        return (utility.get("c1", 0) - utility.get("c2", 0) * p) * p - lost
    alpha = {"linear": 0, "log": 1}.get(kind, utility.get("alpha"))
    if alpha == 0:
        return weight * p - lost
    share = utility.get("offset", 0.01) + p / s
    return weight * s * (log(share) if alpha == 1 else share ** (1 - alpha) / (1 - alpha)) - lost


def welfare(snapshot, setpoints, drawn, against=None):
    """`setpoints` maps ids to (kW, kvar) and `drawn` sources' ids to kW.

    With `against`, another such pair, it is the gain over that, summed device by device so that no digit is lost.
    """
    other_setpoints, other_drawn = against or ({}, {})
    gains = [
        worth(part, *setpoints.get(device["id"], (0, 0))) - worth(part, *other_setpoints.get(device["id"], (0, 0)))
        for device in rows(snapshot, "devices")
        for part in (device | {"eta": 0}, device | {"utility": {"kind": "quadratic"}})  # utility, and losses
        if device["s_max_kva"]
    ]
    for source in rows(snapshot, "sources"):
        gains.append(source.get("price", 0) * (other_drawn.get(source["id"], 0) - drawn[source["id"]]))
    return math.fsum(gains)


def stake(snapshot, setpoints):
    """The welfare that is at stake: each device's marginal welfare times its range. Gaps are shares of this."""
    price = max(abs(source.get("price", 0)) for source in rows(snapshot, "sources"))
    total = price * sum(abs(load["p_kw"]) for load in rows(snapshot, "loads"))
    for device in rows(snapshot, "devices"):
        if s := device["s_max_kva"]:
            (p, q), able, step = setpoints.get(device["id"], (0, 0)), capability(device), 1e-7 * s
            slope = abs(worth(device, p + step, q) - worth(device, p, q)) / step
            total += slope * (able.p_max - able.p_min) + (device.get("eta", 0.01) + price) * s
    return total or 1.0


def idle_angles(snapshot):
    """The angle in degrees of each bus that a source reaches, when no current flows."""
    hops = {bus["id"]: [] for bus in snapshot["buses"]}
    whole = [line for line in rows(snapshot, "lines") if line.get("open_end", "none") == "none"]
    closed = [switch for switch in rows(snapshot, "switches") if switch.get("closed", True)]
    links = [(row["from_bus"], row["to_bus"], 0) for row in whole + closed]
    links += [(row["hv_bus"], row["lv_bus"], row.get("shift_deg", 0)) for row in rows(snapshot, "transformers")]
    for one, other, lag in links:
        hops[one].append((other, -lag))
        hops[other].append((one, lag))
    angles = {source["bus"]: source.get("va_deg", 0) for source in rows(snapshot, "sources")}
    frontier = list(angles)
    while frontier:
        bus = frontier.pop()
        for neighbour, turn in hops[bus]:
            if neighbour not in angles:
                angles[neighbour] = angles[bus] + turn
                frontier.append(neighbour)
    return angles
