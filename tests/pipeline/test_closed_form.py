"""Two buses and a resistor, where the optimum can be worked out by hand."""

import math

import pytest

from tests.support.solving import solved

KV, OHM, RATING = 0.4, 0.2, 100
KW_PER_PU = 1000 * KV**2 / OHM  # P = KW_PER_PU · V · (V − 1) at unity power factor

pytestmark = pytest.mark.parametrize("formulation", ["bus", "line_end"])


def two_buses(line=None, **device):
    return {
        "buses": [{"id": "a", "vn_kv": KV}, {"id": "b", "vn_kv": KV, "v_max_pu": 1.05}],
        "sources": [{"id": "grid", "bus": "a"}],
        "lines": [{"id": "wire", "from_bus": "a", "to_bus": "b", "r_ohm": OHM, "x_ohm": 0} | (line or {})],
        "devices": [{"id": "pv", "bus": "b", "s_max_kva": RATING, "pf_min": 1, "eta": 0} | device],
    }


def test_the_voltage_limit_sets_the_power_and_its_price(formulation):
    result = solved(two_buses(), formulation=formulation)
    p = KW_PER_PU * 1.05 * 0.05
    marginal = 1 / (0.01 + p / RATING)

    assert result["status"] == "optimal"
    [setpoint] = result["setpoints"]
    assert (setpoint["p_kw"], setpoint["q_kvar"], setpoint["curtailed_kw"]) == pytest.approx((p, 0, RATING - p), 1e-5)
    assert result["welfare"] == pytest.approx(RATING * math.log(1 + p / RATING / 0.01), 1e-5)
    assert result["sources"][0]["p_kw"] == pytest.approx(-KW_PER_PU * 0.05, 1e-5)
    assert result["lines"][0]["loss_kw"] == pytest.approx(KW_PER_PU * 0.05**2, 1e-4)
    assert result["buses"][1]["price_p"] == pytest.approx(-marginal, 1e-4)
    [limit] = result["binding"]
    assert (limit["table"], limit["id"], limit["limit"]) == ("buses", "b", "v_max")
    assert limit["shadow_price"] == pytest.approx(marginal * KW_PER_PU * (2 * 1.05 - 1), 1e-4)


def test_the_ampacity_sets_the_power(formulation):
    result = solved(two_buses({"i_max_a": 30}), formulation=formulation)
    volts = 1000 * KV + math.sqrt(3) * 30 * OHM

    assert result["setpoints"][0]["p_kw"] == pytest.approx(math.sqrt(3) * volts * 30 / 1000, 1e-5)
    assert result["lines"][0]["loading_percent"] == pytest.approx(100, 1e-5)
    assert [limit["limit"] for limit in result["binding"]] == ["ampacity"]


@pytest.mark.parametrize(
    ("utility", "eta", "p"),
    [
        ({"kind": "quadratic", "c1": 0.6, "c2": 0.01}, 0.5, 20),  # 0.6 = 2 (0.01 + eta / s) P
        ({"kind": "linear", "weight": 0.3}, 0.5, 30),  # 0.3 = 2 eta P / s
        ({"kind": "log", "weight": 0.1, "offset": 0.3}, 0.5, 20),  # 0.1 / (0.3 + p) = 2 eta p
        ({"kind": "alpha_fair", "alpha": 2, "weight": 0.05, "offset": 0.3}, 0.5, 20),  # 0.05 / (0.3 + p)² = 2 eta p
    ],
)
def test_where_nothing_binds_the_marginal_utility_meets_the_marginal_loss(formulation, utility, eta, p):
    result = solved(two_buses(utility=utility, eta=eta), formulation=formulation)

    assert result["setpoints"][0]["p_kw"] == pytest.approx(p, 1e-4)
    assert result["binding"] == []


@pytest.mark.parametrize("alpha", [0.5, 1, 2, 8])
def test_fair_shares_go_with_the_weight_to_the_power_of_one_over_alpha(formulation, alpha):
    snapshot = two_buses(utility={"kind": "alpha_fair", "alpha": alpha})
    favoured = {"id": "favoured", "utility": {"kind": "alpha_fair", "alpha": alpha, "weight": 3}}
    snapshot["devices"].append(snapshot["devices"][0] | favoured)

    plain, weighted = (row["p_kw"] for row in solved(snapshot, formulation=formulation)["setpoints"])

    assert plain + weighted == pytest.approx(KW_PER_PU * 1.05 * 0.05, 1e-5)
    assert (0.01 + weighted / RATING) / (0.01 + plain / RATING) == pytest.approx(3 ** (1 / alpha), 1e-4)
