import json
import math

import pytest

from opfd import pipeline
from opfd.formats.load import load_network
from opfd.grid.network_models import describe
from opfd.schemas.description import Description
from opfd.schemas.options import Options
from tests.support import pandapower_nets
from tests.support.matpower_cases import THREE_BUSES
from tests.support.rural import RURAL
from tests.support.snapshots import EXAMPLES, as_body, hamlet, network_of
from tests.support.street import streets

FILES = {
    "snapshot": lambda: as_body(hamlet()),
    "matpower": THREE_BUSES.encode,
    "pandapower": lambda: pandapower_nets.saved(pandapower_nets.feeder()),
    "unbalanced snapshot": (EXAMPLES / "four-wire.json").read_bytes,
    "opendss": RURAL.encode,
}


@pytest.mark.parametrize("kind", FILES)
def test_a_description_fits_its_schema_and_lines_up_with_the_result(kind):
    body = FILES[kind]()
    described = describe(load_network(body, Options()))
    plain = json.loads(json.dumps(described, allow_nan=False))
    assert Description.model_validate(plain).model_dump(mode="json", exclude_unset=True) == plain
    assert plain["format"] == kind.split()[-1]
    result = pipeline.solve(body, Options(time_limit_s=600)).result
    for table in ("buses", "lines", "transformers", "sources", "devices"):
        solved = result["setpoints" if table == "devices" else table]
        assert [row["id"] for row in plain[table] if row["id"] is not None] == [row["id"] for row in solved]


def test_taps_are_described_only_where_a_solve_sets_them():
    def taps(body, **options):
        return describe(load_network(body, Options(**options))).get("taps")

    village = (EXAMPLES / "village.json").read_bytes()
    assert taps(village) is taps(RURAL.encode(), taps="held") is None
    assert taps(village, taps="optimised") == [{"id": "station", "tap_min": -2, "tap_max": 2, "posted": 0}]
    regulator = {"id": "transformer.rega", "tap_min": -16, "tap_max": 16}
    assert taps(RURAL.encode())[0] == regulator | {"posted": None}
    assert taps(RURAL.encode(), taps="optimised")[0] == regulator | {"posted": 0}


def test_a_snapshot_is_described_in_its_own_units():
    grid = streets(3)
    grid["buses"][1] |= {"x": 4, "y": -2}
    grid["lines"][0] |= {"r_ohm": 0.3, "x_ohm": 0.4}
    grid["lines"][2]["open_end"] = "to"
    grid["switches"] = [
        {"id": "closed", "from_bus": "b0", "to_bus": "b1"},
        {"id": "open", "from_bus": "b1", "to_bus": "b2", "closed": False},
    ]
    described = describe(network_of(grid))

    assert [(bus["id"], bus["reference"], bus["energised"]) for bus in described["buses"]] == [
        ("busbar", True, True),
        ("b0", False, True),
        ("b1", False, True),
        ("b2", False, False),
        (None, False, True),
    ]
    bus, inner = described["buses"][1], described["buses"][4]
    assert [bus[name] for name in ("x", "y", "v_min_pu", "v_max_pu", "load_kw")] == [4, -2, 0.95, 1.05, 0.5]
    assert [inner[name] for name in ("x", "v_min_pu", "v_max_pu")] == [None] * 3
    assert [line["ends"] for line in described["lines"]] == [[0, 1], [1, 2], [2, 4]]
    assert described["lines"][0]["impedance_ohm"] == pytest.approx(0.5)
    assert described["switches"] == [{"ends": [1, 2]}]
    roof = described["devices"][1]
    assert [roof[name] for name in ("bus_index", "p_min_kw", "p_max_kw", "s_max_kva")] == [2, 0, 14, 15]
    assert roof["tan_phi"] == pytest.approx(math.tan(math.acos(0.95)))
    assert described["sources"][0]["p_max_kw"] is None


def test_a_feeder_is_described_with_its_phases_and_its_customers_bands():
    described = describe(load_network(RURAL.encode(), Options(v_min_pu=0.95)))
    buses = described["buses"]

    def wiring(table):
        return {row["id"]: (row["phases"], *(buses[end]["id"] for end in row["ends"])) for row in described[table]}

    assert wiring("lines") == {
        "line.main": ("abc", "out", "fork"),
        "line.spur": ("c", "fork", "pole"),
        "line.tie": ("abc", "fork", None),
        "line.triplex": ("ab", "drop", "farm"),
    }
    regulators = {f"transformer.reg{phase}": (phase, "head", "out") for phase in "abc"}
    assert wiring("transformers") == regulators | {"transformer.can": ("c", "pole", "drop")}
    assert described["lines"][0]["impedance_ohm"] == pytest.approx(0.5)
    assert [bus["x"] for bus in buses] == [0, 10, 100, 150, None, None, None]
    assert {(bus["v_min_pu"], bus["v_max_pu"], bus["energised"]) for bus in buses} == {(None, None, True)}
    assert [bus["load_kw"] for bus in buses] == pytest.approx([0, 0, 300, 0, 0, 1, 0])

    customers = described["loads"] + described["devices"]
    assert [(row["id"], row["phases"], row["v_min_pu"], row["v_max_pu"]) for row in customers] == [
        ("load.pump", "abc", 0.95, 1.1),
        ("load.farm", "a", 0.95, 1.1),
        ("pvsystem.barn", "ab", 0.95, 1.1),
    ]
    assert [row["rated_pu"] for row in customers] == pytest.approx([1, 115 / 120, 1], abs=1e-4)


def test_a_third_winding_and_a_switch_connect_their_buses_and_an_earthing_rod_does_not():
    grid = json.loads((EXAMPLES / "four-wire.json").read_text())
    grid["buses"] += [{"id": name, "vn_kv": 0.4, "unbalance_max_percent": 2} for name in ("second", "third", "shed")]
    coils = [[1, 0], [2, 0], [3, 0]]
    windings = [{"bus": bus, "coils": coils, "rated_kv": 0.23} for bus in ("station", "second", "third")]
    grid["transformers"].append({"id": "three", "sn_kva": 50, "windings": windings, "x_percent": [4, 4, 4]})
    grid["switches"] = [{"id": "link", "from_bus": "third", "to_bus": "shed"}]
    described = describe(load_network(as_body(grid), Options()))
    assert [(row["ends"], row["further_ends"]) for row in described["transformers"]] == [([0, 1], []), ([1, 12], [13])]
    assert described["switches"] == [{"ends": [13, 14]}]
    assert [bus["unbalance_max_percent"] for bus in described["buses"][11:13]] == [None, 2]
