"""Every case in MATPOWER's `data` folder is solved, or has a confirmed cause."""

import numpy as np
import pytest

from opfd.formats.matpower.case import case_from_text
from tests.support.case_circuit import circuit_of_case
from tests.support.matpower_cases import MATPOWER
from tests.support.shipped import SAME_COST, SLOW, Infeasible, assert_ipopt_agrees, cases, outcome

FILES = {path.stem: path for path in (MATPOWER / "data").glob("case*.m")}

# The costs that `runopf` of MATPOWER 8.1 finds under Octave. A case without costs was given 1 per MW.
BY_RUNOPF = {
    **{"case_RTS_GMLC": 231536.2, "case4_dist": 1.202634, "case6ww": 3143.975, "case9Q": 5301.105},
    **{"case12da": 9.114275, "case15da": 25.76389, "case15nbr": 25.36019, "case18nbr": 29.38216},
    **{"case24_ieee_rts": 63352.21, "case30Q": 623.0062, "case30pwl": 5835.069, "case33bw": 78.35354},
    **{"case33mg": 77.69179, "case34sa": 61.8102, "case38si": 78.35354, "case5": 17551.89, "case51ga": 51.85112},
    **{"case51he": 39.16684, "case74ds": 135.2427, "case89pegase": 5819.806, "case9": 5296.687, "case14": 8081.525},
    **{"case18": 237.2038, "case22": 13.60107, "case30": 576.8923, "case_ieee30": 8906.144, "case39": 41864.18},
    **{"case533mt_hi": 15.04867, "case533mt_lo": -1.519157, "case57": 41737.79},
    **{"case69": 80.54183, "case118": 129660.7, "case1354pegase": 74069.35, "case141": 251.5464},
    **{"case_ACTIVSg200": 27557.57, "case2383wp": 1868170, "case2736sp": 1308015, "case2737sop": 777727.7},
    **{"case2746wop": 1208258, "case2746wp": 1631708, "case2869pegase": 133999.3, "case300": 719725.1},
    **{"case3012wp": 2591707, "case3120sp": 2142704, "case3375wp": 7412072, "case_ACTIVSg500": 72578.3},
    **{"case8387pegase": 360355.9, "case9241pegase": 315912.4, "case_ACTIVSg2000": 1228892},
}
# Where `runopf` does not converge at its default options, takes too long, or stops at a higher cost.
BY_IPOPT = {
    **{"case60nordic": 9269.367, "case1888rte": 59804.93, "case1951rte": 81737.68, "case2848rte": 53021.85},
    **{"case2868rte": 79794.68, "case6468rte": 86829.02, "case6470rte": 98345.49, "case6495rte": 106283.4},
    **{"case6515rte": 109804.2, "case13659pegase": 386106.6, "case_ACTIVSg10k": 2485899, "case_ACTIVSg25k": 6017831},
    **{"case_ACTIVSg70k": 16439500, "case59": 22473.92},
}

MORE_P, LESS_P = "mpc.gen(:, 9) = Inf;", "mpc.gen(:, 10) = 0;"
ANY_Q = "mpc.gen(:, 4) = Inf; mpc.gen(:, 5) = -Inf;"
LOWER_V, NO_RATINGS = "mpc.bus(:, 13) = 0.8;", "mpc.branch(:, 6) = 0;"
# `runopf` fails on each of these too. The voltages are those of `runpf`.
INFEASIBLE = {
    "case4gs": Infeasible("318 MW of generation for 500 MW of load, and too little Q", (MORE_P, ANY_Q)),
    "case9target": Infeasible("loaded beyond its branches' ratings, and down to 0.75 pu", (NO_RATINGS, LOWER_V)),
    "case10ba": Infeasible("10 MW for 12.4 MW of load, and 0.84 pu against a limit of 0.9", (MORE_P, LOWER_V)),
    "case16am": Infeasible("10 MW for 28.7 MW of load", (MORE_P,)),
    "case16ci": Infeasible("a feeder needs more than its 10 MW, and load bus 4 is held at 1 pu", (MORE_P, LOWER_V)),
    "case17me": Infeasible("10 MW for 13.9 MW of load, and 0.88 pu against a limit of 0.9", (MORE_P, LOWER_V)),
    "case28da": Infeasible("every bus is held at 1 pu", (LOWER_V,)),
    "case70da": Infeasible("0.88 pu against a limit of 0.9, with nothing to lift it", (LOWER_V,)),
    "case85": Infeasible("0.87 pu against a limit of 0.9, with nothing to lift it", (LOWER_V,)),
    "case94pi": Infeasible("0.85 pu against a limit of 0.9, with nothing to lift it", (LOWER_V,)),
    "case118zh": Infeasible("10 MW and 10 Mvar for 22.7 MW and 17 Mvar, and 0.87 pu", (MORE_P, ANY_Q, LOWER_V)),
    "case136ma": Infeasible("10 MW for 18.3 MW of load", (MORE_P,)),
    "case145": Infeasible("voltages from 0.92 to 1.21 pu, in a band of 0.94 to 1.06", (LOWER_V,)),
    "case1197": Infeasible("it must generate 10 MW for 1.7 MW of load", (LESS_P,)),
}
COSTS = BY_RUNOPF | BY_IPOPT


def is_large(name):
    return FILES[name].stat().st_size > 1e6


def test_no_case_is_left_out():
    assert sorted([*COSTS, *INFEASIBLE, "case_SyntheticUSA"]) == sorted(FILES)


@pytest.mark.parametrize("name", cases(COSTS, is_large))
def test_the_optimum(name):
    assert outcome(FILES[name].read_bytes()) == pytest.approx(COSTS[name], rel=SAME_COST)


@pytest.mark.parametrize("name", INFEASIBLE)
def test_what_is_infeasible_has_an_optimum_without_its_cause(name):
    body = FILES[name].read_bytes()
    assert outcome(body) == "infeasible"
    assert isinstance(outcome(body + "\n".join(["", *INFEASIBLE[name].mends]).encode()), float)


@SLOW
def test_the_synthetic_usa_has_an_optimum_once_its_ratings_carry_its_own_power_flow():
    """As it is, the solve ends `stalled` after minutes: its ratings are too low, but no least violation is found."""
    body = FILES["case_SyntheticUSA"].read_bytes()
    branch = case_from_text(body.decode("latin-1")).branch.values
    rated = branch[branch[:, 5] > 0]
    assert (np.hypot(rated[:, 13], rated[:, 14]) / rated[:, 5]).max() > 1.5
    assert isinstance(outcome(body + b"\nmpc.branch(:, 6) = 1.5 * mpc.branch(:, 6);"), float)


@SLOW
@pytest.mark.parametrize("name", BY_IPOPT | INFEASIBLE)
def test_ipopt_confirms_the_table(name):
    case = case_from_text(FILES[name].read_text(encoding="latin-1"))
    tables = {table: getattr(case, table).values for table in ("bus", "gen", "branch", "gencost")}
    if not len(case.gencost):
        tables["gencost"] = np.tile([2, 0, 0, 2, 1, 0], (len(case.gen), 1))
    assert_ipopt_agrees(circuit_of_case(tables | {"baseMVA": case.base_mva}), (BY_IPOPT | INFEASIBLE)[name])
