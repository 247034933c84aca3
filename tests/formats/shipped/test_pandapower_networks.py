"""Every network of `pandapower.networks` is solved, or has a confirmed cause."""

import inspect

import numpy as np
import pytest
from pandapower import networks
from pandapower.converter.pypower import to_ppc

from tests.support.case_circuit import circuit_of_case
from tests.support.pandapower_nets import QUIET, assert_as_runpp, saved, solved
from tests.support.shipped import SAME_COST, SLOW, Infeasible, assert_ipopt_agrees, cases, outcome
from tests.support.three_phase_nets import run_3ph, voltages

pytestmark = QUIET

MAKERS = {
    name: function
    for name, function in inspect.getmembers(networks, inspect.isfunction)
    if function.__module__.startswith(networks.__name__)
    and name not in ("sorted_from_json", "create_dickert_lv_feeders")
}

# What `runopp` finds. For `iceland` it does not converge, and the cost is Ipopt's.
COSTS = {
    **{"case5": 17454.06, "case6ww": 3134.349, "case9": 5311.912, "case14": 8081.527, "case24_ieee_rts": 63425.30},
    **{"case30": 578.4863, "case_ieee30": 8999.961, "case33bw": 78.35354, "case39": 41872.30, "case118": 129704.7},
    **{"GBreducednetwork": 6751135, "iceland": 7518.543},
}


def no_ratings(net):
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = np.nan


def wide_bands(net):
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.5, 1.5


def any_supply(net):
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = np.nan


def free_voltage(net):
    net.ext_grid["controllable"] = True


def less_load(net):
    net.load["scaling"] = 0.99


RATINGS = Infeasible("no dispatch keeps the branches' current limits", (no_ratings,))
BANDS = Infeasible("no dispatch keeps the voltage bands", (wide_bands,))
INFEASIBLE = {
    "case4gs": Infeasible("318 MW of generation for 500 MW of load: the ext_grid may give none", (any_supply,)),
    "case11_iwamoto": Infeasible("its load is just beyond the nose of the PV curve; runpp fails too", (less_load,)),
    "case57": Infeasible("0.72 pu in runpp, against a limit of 0.94", (wide_bands,)),
    "case145": Infeasible("no dispatch keeps the current limits, nor the bands", (no_ratings, wide_bands)),
    "case_illinois200": Infeasible("its ext_grid is held at 1.04 pu and has narrow limits", (free_voltage, any_supply)),
    **dict.fromkeys(("case300", "GBnetwork", "case1888rte", "case2848rte", "case3120sp"), BANDS),
    **dict.fromkeys(("case89pegase", "case1354pegase", "case2869pegase", "case9241pegase"), RATINGS),
    **dict.fromkeys(("case6470rte", "case6495rte", "case6515rte"), RATINGS),
}

# The others have nothing to dispatch.
POWER_FLOWS = [name for name in MAKERS if name not in {*COSTS, *INFEASIBLE, "ieee_european_lv_asymmetric"}]
VARIANTS = [
    *(("create_cigre_network_mv", {"with_der": der}) for der in ("pv_wind", "all")),
    *(
        ("create_synthetic_voltage_control_lv_network", {"network_class": kind})
        for kind in ("rural_2", "village_1", "village_2", "suburb_1")
    ),
    *(
        ("create_dickert_lv_network", {"feeders_range": reach, "linetype": line, "customer": customer, "case": case})
        for reach, line, customer in (
            *(("short", "cable", "single"), ("short", "cable", "multiple"), ("middle", "cable", "multiple")),
            *(("middle", "C&OHL", "multiple"), ("long", "cable", "multiple"), ("long", "C&OHL", "multiple")),
        )
        for case in ("good", "average", "bad")
    ),
    ("lv_schutterwald", {"include_heat_pumps": True}),
    ("mv_oberrhein", {"scenario": "generation"}),
    ("mv_oberrhein", {"include_substations": True}),
]


def is_large(name):
    """Or slow to build."""
    return any(part in name for part in ("kb_extrem", "vorstadt", "schutterwald", "pegase", "rte", "sp", "GBnetwork"))


@pytest.mark.parametrize("name", cases(POWER_FLOWS, is_large))
def test_the_power_flow_is_runpps(name):
    assert_as_runpp(MAKERS[name]())


@SLOW
@pytest.mark.parametrize(("name", "arguments"), VARIANTS, ids=str)
def test_the_power_flow_of_a_variant_is_runpps(name, arguments):
    assert_as_runpp(MAKERS[name](**arguments))


@pytest.mark.parametrize(
    "scenario", cases(["on_peak_566", "off_peak_1", "off_peak_1440"], lambda name: name.startswith("off"))
)
def test_the_european_feeder_is_runpp_3phs(scenario):
    net = networks.ieee_european_lv_asymmetric(scenario)
    np.testing.assert_allclose(voltages(net, solved(net)), run_3ph(net), atol=1e-5)


@pytest.mark.parametrize("name", cases(COSTS, is_large))
def test_the_optimum(name):
    assert outcome(saved(MAKERS[name]())) == pytest.approx(COSTS[name], rel=SAME_COST)


@pytest.mark.parametrize("name", cases(INFEASIBLE, is_large))
def test_what_is_infeasible_has_an_optimum_without_its_cause(name):
    net = MAKERS[name]()
    assert outcome(saved(net)) == "infeasible"
    for mend in INFEASIBLE[name].mends:
        mend(net)
    assert isinstance(outcome(saved(net)), float)


@SLOW
@pytest.mark.parametrize("name", COSTS | INFEASIBLE)
def test_ipopt_confirms_the_table_on_pandapowers_own_model(name):
    case = to_ppc(MAKERS[name](), mode="opf", init="flat")
    assert_ipopt_agrees(circuit_of_case(case, limits_current=True), (COSTS | INFEASIBLE)[name])
