"""Devices whose power is tied to another place: DC lines, and piecewise costs under a capability curve."""

import numpy as np
import pytest

from opfd import pipeline
from opfd.grid.injections import Transfer
from opfd.schemas.options import Options
from tests.support.snapshots import network_of
from tests.support.solving import by_id, warm_up

pytestmark = pytest.mark.parametrize("formulation", ["bus", "line_end"])


def solve(network, formulation, **options):
    warm_up()
    return pipeline.solve_network(network, Options(formulation=formulation, **options)).result


def two_markets(far_bus="dear"):
    """Two grids with a price each, and a DC line between them that loses 1 kW and a tenth."""
    end = {"kind": "storage", "s_max_kva": 100, "eta": 0, "pf_min": 1, "utility": {"kind": "linear", "weight": 0}}
    network = network_of(
        {
            "buses": [{"id": bus, "vn_kv": 0.4} for bus in ("cheap", "dear", "dead")],
            "sources": [{"id": "cheap", "bus": "cheap", "price": 1}, {"id": "dear", "bus": "dear", "price": 2}],
            "devices": [
                end | {"id": "from", "bus": "cheap", "p_min_kw": -50, "p_max_kw": 0},
                end | {"id": "to", "bus": far_bus},
            ],
        }
    )
    network.devices.transfers[0] = Transfer(other=1, factor=-0.9, offset=-1.0)
    return network


@pytest.mark.parametrize(("far_bus", "sent", "arrives"), [("dear", 50, 44), ("cheap", 0, -1), ("dead", 0, 0)])
def test_a_dc_line_carries_power_to_where_it_is_dearer(formulation, far_bus, sent, arrives):
    result = solve(two_markets(far_bus), formulation)
    assert result["status"] == "optimal"
    assert [row["p_kw"] for row in result["setpoints"]] == pytest.approx([-sent, arrives], abs=1e-3)
    assert result["welfare"] == pytest.approx(-sent + (2 if far_bus == "dear" else 1) * arrives, abs=1e-3)


def test_the_fall_back_keeps_a_dc_lines_ends_together(formulation):
    result = solve(two_markets(), formulation, max_iterations=1)
    sent, arrives = (row["p_kw"] for row in result["setpoints"])
    assert (result["status"], result["within_limits"]) == ("iteration_limit", True)
    assert arrives == pytest.approx(-0.9 * sent - 1)


@pytest.mark.parametrize(("price", "p_kw"), [(0.5, 0), (2, 30), (4, 60), (9, 70)])
def test_a_piecewise_cost_under_a_capability_curve(formulation, price, p_kw):
    """Segments cost 1, 3 and 5 a kW. The device must give 30 kvar, which p + q ≤ 100 allows up to 70 kW."""
    device = {"id": "plant", "bus": "a", "s_max_kva": 200, "p_max_kw": 90, "q_min_kvar": 30, "eta": 0}
    network = network_of(
        {
            "buses": [{"id": "a", "vn_kv": 0.4}],
            "sources": [{"id": "grid", "bus": "a", "price": price}],
            "devices": [device | {"utility": {"kind": "linear", "weight": 0}}],
        }
    )
    network.devices.p_curves[0] = lines = np.array([(1.0, 0), (3, -60), (5, -180)])
    network.devices.cuts[0] = np.array([(1.0, 1, 100)])
    result = solve(network, formulation)

    assert result["status"] == "optimal"
    assert by_id(result["setpoints"])["plant"]["p_kw"] == pytest.approx(p_kw, abs=1e-3)
    assert result["welfare"] == pytest.approx(price * p_kw - (lines @ (p_kw, 1)).max(), abs=1e-2)
    assert ("capability_curve" in {row["limit"] for row in result["binding"]}) == (p_kw == 70)
