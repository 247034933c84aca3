"""With independent errors and no rejected meter, the estimate is that of weighted least squares in other tools."""

import numpy as np
import pytest

from tests.support import metering
from tests.support.least_squares import least_squares_estimate
from tests.support.metering import current_meter, power_meter, voltage_meter
from tests.support.pandapower_estimator import pandapower_estimate
from tests.support.pandapower_nets import QUIET
from tests.support.pgm_estimator import pgm_estimate
from tests.support.pgm_grids import by_phase, is_balanced
from tests.support.solving import changed, solved

pytestmark = [QUIET, pytest.mark.filterwarnings(r"ignore:\s*A value is trying to be set on a copy")]
TOLERANCES = {"pu": 1e-6, "deg": 1e-4, "kw": 1e-3, "kvar": 1e-3, "a": 2e-3}  # by unit
CLEARLY = 100  # times the tolerance

FEEDS = {"n1": "busbar", "n2": "n1", "n3": "n2", "n4": "n3", "n5": "n2", "n6": "n5"}
FEEDS |= {"s1": "busbar", "s2": "s1", "s3": "s2", "s4": "s3", "s5": "s3"}
BUS = {name: row for row, name in enumerate(("mv", "busbar", *FEEDS))}
LINE = {name: row for row, name in enumerate(FEEDS)}  # by the bus that it feeds
OUTPUTS = [{"p_kw": 12.0, "q_kvar": -3.0}, {"p_kw": 7.0, "q_kvar": 1.0}]
THIN = [
    power_meter("transformers", 0, 0.5, "lv"),
    power_meter("lines", LINE["n1"], 0.4, "from"),
    power_meter("lines", LINE["s3"], 0.3, "to"),
    *(voltage_meter(BUS[bus], 0.001) for bus in ("busbar", "n4", "s4")),
]


def village(rng):
    """Return two feeders behind a transformer. The buses busbar, n2 and s3 have no injection."""
    cables = [
        {
            "id": end,
            "from_bus": start,
            "to_bus": end,
            "r_ohm": rng.uniform(0.02, 0.05),
            "x_ohm": rng.uniform(0.01, 0.02),
        }
        | {"b_us": 40, "i_max_a": 270}
        for end, start in FEEDS.items()
    ]
    station = {"id": "station", "hv_bus": "mv", "lv_bus": "busbar", "sn_kva": 250, "vn_hv_kv": 20, "vn_lv_kv": 0.4}
    station |= {"vk_percent": 4, "vkr_percent": 1.2, "pfe_kw": 0, "i0_percent": 0, "shift_deg": 150}
    station |= {"tap_pos": -1, "tap_min": -2, "tap_max": 2, "tap_step_percent": 2.5}
    grid = {
        "buses": [{"id": bus, "vn_kv": 20 if bus == "mv" else 0.4} for bus in BUS],
        "sources": [{"id": "grid", "bus": "mv", "vm_pu": 1.01, "va_deg": 0}],
        "transformers": [station],
        "lines": cables,
        "loads": [
            {"id": bus, "bus": bus, "p_kw": rng.uniform(6, 12), "q_kvar": rng.uniform(2, 4)}
            for bus in ("n1", "n3", "n4", "n5", "s1", "s2", "s4")
        ],
        "devices": [{"id": bus, "bus": bus, "s_max_kva": 15} for bus in ("n6", "s5")],
    }
    return metering.with_uncertain_loads(grid, 0.3)


def thinly_metered(grid):
    return grid, THIN


def smart_meters(grid):
    return grid, THIN[:2] + metering.smart_meters(grid, 0.002, 0.2)


def source_meter(grid):
    return grid, [power_meter("sources", 0, 0.5), *THIN[3:]]


def uncertain_source(grid):
    return changed(grid, "sources", vm_std_pu=0.01), THIN


def uncertain_outputs(grid):
    return grid, [*THIN, power_meter("devices", 0, 1.5), power_meter("devices", 1, 1.0)]


def meshed(grid):
    ties = [
        grid["lines"][0] | {"id": f"{start}-{end}", "from_bus": start, "to_bus": end}
        for start, end in (("n4", "s4"), ("n5", "s2"))
    ]
    return grid | {"lines": grid["lines"] + ties}, [*THIN, power_meter("lines", len(FEEDS), 0.3, "from")]


def shared_buses(grid):
    """Put a second load at one bus, and a load beside a device whose output is uncertain."""
    more = [grid["loads"][0] | {"id": f"second-{bus}", "bus": bus} for bus in ("n4", "n6")]
    return uncertain_outputs(grid | {"loads": grid["loads"] + more})


def currents(grid):
    amperes = [current_meter("lines", LINE[bus], 0.5, end) for bus, end in (("n1", "from"), ("n3", "to"), ("s4", "to"))]
    return grid, [current_meter("transformers", 0, 0.02, "hv"), *amperes, *THIN[3:]]


def everything(grid):
    """Combine all kinds of meter and uncertainty on the meshed grid, whose transformer has a magnetising branch."""
    grid, meters = meshed(changed(uncertain_source(grid)[0], "transformers", pfe_kw=0.6, i0_percent=0.4))
    more = [current_meter("transformers", 0, 1.0, "lv"), current_meter("lines", LINE["s1"], 0.5, "from")]
    more += [power_meter("sources", 0, 0.5), power_meter("loads", 2, 0.5), power_meter("devices", 0, 1.5)]
    return grid, meters + more


def no_line_meters(grid):
    grid, meters = smart_meters(grid)
    return grid, [meter for meter in meters if meter.table != "lines"]


def by_uncoupled_phase(grid):
    """Return the grid by phase, with lines whose zero-sequence impedance is the positive-sequence one."""
    grid = by_phase(grid)
    return grid | {"lines": [line | {"r0_ohm": line["r_ohm"], "x0_ohm": line["x_ohm"]} for line in grid["lines"]]}


def opfd_estimate(snapshot, fields):
    result = solved(snapshot, goal="state")
    assert not result["warnings"]
    assert not result["model_errors"]
    tables = result | {"devices": result["setpoints"], "buses": result["buses" if is_balanced(snapshot) else "nodes"]}
    return {(table, field): np.array([row[field] for row in tables[table]]) for table, field in fields}


def as_in_a_result(state):
    """Reduce the values by phase as a result does: voltages by node, total powers and the largest currents."""

    def reduced(table, field, values):
        if values.ndim == 1 or table == "buses":
            return values.ravel()
        return values.max(axis=1) if field.startswith("i_") else values.sum(axis=1)

    return {key: reduced(*key, values) for key, values in state.items()}


def distances(one, other):
    """Return the largest difference in each column, as a multiple of its tolerance."""
    return {key: abs(one[key] - other[key]).max() / TOLERANCES[metering.unit_of(key[1])] for key in one}


def assert_agrees(peer, scenario, seed, model=dict):
    rng = np.random.default_rng(seed)
    grid, meters = scenario(village(rng))
    grid, metered = model(grid), {meter[:2] for meter in meters}
    meters = meters + [one for one in metering.exact_outputs(grid) if one[:2] not in metered]
    truth = metering.power_flow(metering.drawn(grid, rng), OUTPUTS)
    snapshot = metering.with_readings(grid, metering.readings_of(grid, meters, truth, rng))

    theirs = as_in_a_result(peer(snapshot))
    ours = opfd_estimate(snapshot, theirs)
    assert {key: apart for key, apart in distances(ours, theirs).items() if not apart < 1} == {}
    for other in (truth, metering.power_flow(grid, OUTPUTS)):
        apart = distances(ours, as_in_a_result(other))
        assert min(apart["buses", "vm_pu"], apart["lines", "p_from_kw"], apart["loads", "p_kw"]) > CLEARLY


SEEDS = pytest.mark.parametrize("seed", [1, 2])
FOR_ALL = [thinly_metered, smart_meters, source_meter, uncertain_outputs, meshed]


@SEEDS
@pytest.mark.parametrize("scenario", [*FOR_ALL, uncertain_source, shared_buses])
def test_a_balanced_estimate_is_that_of_power_grid_model(scenario, seed):
    assert_agrees(pgm_estimate, scenario, seed)


@SEEDS
@pytest.mark.parametrize("scenario", [*FOR_ALL, shared_buses])
def test_an_estimate_by_phase_is_that_of_power_grid_model(scenario, seed):
    """The source is exact, because power-grid-model would give each of its phases an error of its own."""
    assert_agrees(pgm_estimate, scenario, seed, by_uncoupled_phase)


@SEEDS
@pytest.mark.parametrize("scenario", [source_meter, no_line_meters])
def test_an_estimate_with_coupled_phases_is_that_of_power_grid_model(scenario, seed):
    assert_agrees(pgm_estimate, scenario, seed, by_phase)


@pytest.mark.parametrize("scenario", [thinly_metered, uncertain_source, meshed, currents])
def test_an_estimate_with_meters_on_coupled_lines_has_the_least_weighted_squares(scenario):
    """Neither of the other estimators solves these cases, so SciPy minimises over power-grid-model's power flow."""
    assert_agrees(least_squares_estimate, scenario, seed=1, model=by_phase)


@pytest.mark.parametrize("scenario", [*FOR_ALL, uncertain_source, currents, everything])
def test_a_balanced_estimate_is_that_of_pandapower(scenario):
    assert_agrees(pandapower_estimate, scenario, seed=3)
