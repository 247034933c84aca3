"""Two thinly metered lanes with more sun than they can take, and a real grid behind them in power-grid-model."""

import copy

import numpy as np

from tests.support import metering
from tests.support.loop import Loop
from tests.support.metering import power_meter, voltage_meter
from tests.support.pgm_grids import by_phase
from tests.support.solving import solved

V_MAX, SOUTH_A = 1.05, 90
FEEDS = {"n1": "busbar", "n2": "n1", "n3": "n2", "n4": "n3", "s1": "busbar", "s2": "s1", "s3": "s2"}
BUS = {name: row for row, name in enumerate(("mv", "busbar", *FEEDS))}
LINE = {name: row for row, name in enumerate(FEEDS)}  # by the bus that it feeds
STATION = [
    power_meter("transformers", 0, 0.3, "lv"),
    *(power_meter("lines", LINE[k], 0.2, "from") for k in ("n1", "s1")),
]
VOLTAGES = [voltage_meter(BUS[bus], 0.001) for bus in ("busbar", "n2", "n4", "s3")]
MODELS = ("balanced", "by phase")


def lanes(model="balanced"):
    """Return the snapshot without readings. Voltage limits the north lane, and the first cable the south lane."""
    station = {"id": "station", "hv_bus": "mv", "lv_bus": "busbar", "sn_kva": 250, "vn_hv_kv": 20, "vn_lv_kv": 0.4}
    station |= {"vk_percent": 4, "vkr_percent": 1.2, "pfe_kw": 0, "i0_percent": 0, "shift_deg": 150}
    homes = [
        {"id": f"{kind}-{bus}-{k}", "bus": bus, "p_kw": kw, "q_kvar": kvar, "group": kind}
        | {"p_std_kw": 0.3 * abs(kw), "q_std_kvar": 0.3 * kvar}
        for bus in FEEDS
        for kind, kw, kvar in (("home", 1.0, 0.3), ("roof", -1.5, 0.0))
        for k in range(3)
    ]
    grid = {
        "buses": [{"id": bus, "vn_kv": 20 if bus == "mv" else 0.4, "v_min_pu": 0.93, "v_max_pu": V_MAX} for bus in BUS],
        "sources": [{"id": "grid", "bus": "mv", "vm_pu": 1.0, "va_deg": 0}],
        "transformers": [station | {"tap_pos": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 1.5}],
        "lines": [
            {"id": end, "from_bus": start, "to_bus": end, "r_ohm": ohm, "x_ohm": ohm / 3}
            | {"i_max_a": SOUTH_A if end == "s1" else 270}
            for end, start in FEEDS.items()
            for ohm in [0.05 if end[0] == "n" else 0.02]
        ],
        "load_groups": [{"id": "home", "std_percent": 20}, {"id": "roof", "std_percent": 30}],
        "loads": homes,
        "devices": [{"id": bus, "bus": bus, "s_max_kva": 45, "pf_min": 0.95} for bus in ("n2", "n4", "s2", "s3")],
    }
    return grid if model == "balanced" else by_phase(grid)


class Field:
    """A real grid that follows opfd's answers. Its loads are drawn from the model's, on a day brighter than thought."""

    def __init__(self, model, meters=(*STATION, *VOLTAGES), seed=0):
        self.model, self.meters, self.rng = model, list(meters), np.random.default_rng(seed)
        self.real, self.loop = copy.deepcopy(metering.drawn(model, self.rng)), Loop(model)
        for load in self.real["loads"]:
            load["p_kw"] *= 1.3 if load["group"] == "roof" else 1
        self.outputs = [{"p_kw": 18.0, "q_kvar": -3.0} for _ in model["devices"]]

    @property
    def state(self):
        return metering.power_flow(self.real, self.outputs)

    def readings(self):
        meters = self.meters + metering.exact_outputs(self.model)
        return metering.readings_of(self.model, meters, self.state, self.rng)

    def snapshot(self):
        return metering.with_readings(self.model, self.readings())

    def solve(self, snapshot=None, **options):
        """Solve a snapshot of the present once, and follow the answer."""
        return self._followed(solved(snapshot or self.snapshot(), **{"confidence_percent": 99} | options))

    def post(self, readings=None, after_s=30, **options):
        """Post the present readings, or these, and follow the answer."""
        readings = self.readings() if readings is None else readings
        result = self.loop.post(after_s, options={"confidence_percent": 99} | options, **readings)
        return self._followed(result.model_dump(exclude_unset=True))

    def _followed(self, result):
        self.outputs = result["setpoints"]
        for tap in result.get("taps", ()):
            self.real["transformers"][0]["tap_pos"] = tap["tap_pos"]
        return result

    @property
    def over_pu(self):
        """How far the highest voltage is above its limit."""
        return self.state["buses", "vm_pu"].max() - V_MAX

    @property
    def over_share(self):
        """How far the south lane's current is above its limit, as a share of that."""
        return np.max(self.state["lines", "i_from_a"][LINE["s1"]]) / SOUTH_A - 1


def reading_of(readings, table, name):
    """Return one element's row of a post or a snapshot."""
    return next(row for row in readings[table] if row["id"] == name)


def codes(result):
    return [warning["code"] for warning in result["warnings"]]
