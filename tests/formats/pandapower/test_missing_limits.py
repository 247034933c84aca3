"""A net that leaves a rated branch or a bus without a limit says so in every result."""

import numpy as np
import pytest

from tests.support import three_phase_nets
from tests.support.pandapower_nets import QUIET, put, solved, with_three_windings

pytestmark = QUIET


def missing(net, **options):
    """Return the start and the list of rows of each warning."""
    messages = [one["message"] for one in solved(net, **options)["warnings"] if one["code"] == "limit_not_set"]
    return [(message.partition(",")[0], message.rpartition(": ")[2]) for message in messages]


def limited():
    net = with_three_windings()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    for table in (net.line, net.trafo, net.trafo3w):
        table["max_loading_percent"] = 100.0
    return net


def test_a_net_with_all_its_limits_has_no_warning():
    assert missing(limited()) == []


@pytest.mark.parametrize("percent", [np.nan, 0.0])
def test_an_overloaded_line_without_a_limit_is_named(percent):
    net = limited()
    put(net.line, 1, max_i_ka=1e-3, max_loading_percent=percent)
    assert max(line["loading_percent"] for line in solved(net)["lines"]) > 100
    assert missing(net) == [("These branches have no max_loading_percent", "line 1.")]
    put(net.line, 1, in_service=False)
    assert missing(net) == []


@pytest.mark.parametrize("table", ["trafo", "trafo3w"])
def test_a_transformer_without_a_limit_is_named(table):
    net = limited()
    net[table].pop("max_loading_percent")
    assert [start for start, _ in missing(net)] == ["These branches have no max_loading_percent"]


def test_a_bus_without_a_band_is_named_unless_the_options_give_it_one():
    net = limited()
    put(net.bus, 3, max_vm_pu=np.nan)
    assert missing(net) == [("These buses lack min_vm_pu or max_vm_pu", "bus 3.")]
    assert missing(net, v_max_pu=1.1) == []


@pytest.mark.parametrize("make", [with_three_windings, three_phase_nets.street])
def test_fair_curtailment_gives_every_element_a_limit(make):
    net = make()
    net.line = net.line.drop(columns="max_loading_percent", errors="ignore")
    assert missing(net)
    assert missing(net, control="sgens") == []
