"""A file's `user_pf_options` are honoured as `runpp` honours them, or refused by name."""

import numpy as np
import pandapower as pp
import pytest

from tests.support.matpower_cases import codes, read, refusal
from tests.support.pandapower_nets import (
    CABLE,
    QUIET,
    assert_as_runpp,
    feeder,
    put,
    saved,
    solved,
    warned,
    with_three_windings,
)

pytestmark = QUIET


def busy():
    """A net in which every option makes a difference."""
    net = with_three_windings(i0_percent=3.0, vn_hv_kv=115.0)
    put(net.trafo, 0, i0_percent=8.0, tap_pos=2, tap_step_degree=20.0)
    put(net.load, 0, const_z_p_percent=100.0, const_z_q_percent=50.0)
    put(net.sgen, 0, max_p_mw=0.4, max_q_mvar=0.01)
    pp.create_gen(net, 3, 2, vm_pu=1.0, scaling=0.5, controllable=False, max_p_mw=1)
    pp.create_switch(net, 4, pp.create_line(net, 1, 4, 20, CABLE), "l", closed=False)
    pp.create_switch(net, 1, pp.create_transformer(net, 7, 1, "40 MVA 110/20 kV"), "t", closed=False)
    pp.create_switch(net, 2, 4, "b", z_ohm=2)
    net.line["temperature_degree_celsius"] = 80.0
    return net


@pytest.fixture(scope="module")
def plain_voltages():
    return [bus["vm_pu"] + 1j * bus["va_deg"] for bus in solved(busy())["buses"]]


@pytest.mark.filterwarnings("ignore:'alpha' is assumed")
@pytest.mark.parametrize(
    "options",
    [
        {"calculate_voltage_angles": False},
        {"consider_line_temperature": True},
        {"enforce_p_lims": True},
        {"enforce_q_lims": True},
        {"neglect_open_switch_branches": True},
        {"switch_rx_ratio": 0.1},
        {"trafo_model": "pi"},
        {"trafo3w_losses": "lv"},
        {"trafo3w_losses": "star"},
        {"voltage_depend_loads": False},
    ],
    ids=str,
)
def test_an_option_that_changes_the_model_is_honoured(options, plain_voltages):
    net = busy()
    pp.set_user_pf_options(net, **options)
    result = assert_as_runpp(net)
    assert "ignored_option" not in warned(result)
    assert not np.allclose([bus["vm_pu"] + 1j * bus["va_deg"] for bus in result["buses"]], plain_voltages, 0, 1e-5)


def test_angles_count_with_auto():
    net = feeder()
    put(net.trafo, 0, shift_degree=5.0)
    pp.set_user_pf_options(net, calculate_voltage_angles="auto")
    assert assert_as_runpp(net)["buses"][0]["va_deg"] == pytest.approx(10)


def gen(net, bus, vm_pu, most):
    pp.create_gen(net, bus, 0.5, vm_pu=vm_pu, min_q_mvar=-most, max_q_mvar=most)


Q_LIMITS = {
    "not reached": (lambda net: gen(net, 3, 1.02, 9), ""),
    "upper": (lambda net: gen(net, 3, 1.025, 0.2), "gen 0"),
    "lower": (lambda net: gen(net, 3, 0.98, 0.2), "gen 0"),
    "one after the other": (lambda net: (gen(net, 3, 1.02, 0.1), gen(net, 4, 1.02, 0.5)), "gen 0, gen 1"),
    "two at a bus": (lambda net: (gen(net, 3, 1.025, 0.1), gen(net, 3, 1.025, 0.3)), "gen 0, gen 1"),
    "beside the ext_grid": (lambda net: gen(net, 7, 1.02, 0.1), ""),
    "dcline": (lambda net: pp.create_dcline(net, 2, 4, 1, 2, 0.01, 1, 1.02, max_q_to_mvar=0.1), "dcline 0 to"),
}


@pytest.mark.parametrize("case", Q_LIMITS)
def test_with_enforce_q_lims_a_voltage_is_let_go_at_a_limit(case):
    net, (add, at_limit) = feeder(), Q_LIMITS[case]
    add(net)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    messages = [
        warning["message"] for warning in assert_as_runpp(net)["warnings"] if warning["code"] == "cut_to_limits"
    ]
    assert "".join(message.partition("voltage: ")[2].rstrip(".") for message in messages) == at_limit


@pytest.mark.parametrize(
    "option",
    [
        {"distributed_slack": True},
        {"tdpf": True},
        {"ac": False},
        {"mode": "sc"},
        {"trafo_model": "x"},
        {"enforce_q_lims": "no"},
        {"switch_rx_ratio": [1]},
    ],
    ids=str,
)
def test_an_option_that_cannot_be_honoured_is_refused_by_name(option):
    net = feeder()
    pp.create_gen(net, 3, 1, slack_weight=1)
    pp.set_user_pf_options(net, **option)
    assert [fault.pointer for fault in refusal(saved(net)).faults] == [f"/user_pf_options/{name}" for name in option]


def test_options_that_change_nothing_are_only_named():
    net = feeder()
    pp.set_user_pf_options(net, distributed_slack=True, tdpf=False, tolerance_mva=1e-6)
    assert_as_runpp(net)
    assert "ignored_option" in codes(read(saved(net)))
