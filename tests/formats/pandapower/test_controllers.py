"""DERControllers against pandapower's own control loop, and the steps of shunts."""

import copy
import functools
import json

import pandapower as pp
import pytest
from pandapower.control.controller.DERController import QModels as models
from pandapower.control.controller.DERController.der_control import DERController

from opfd.formats.load import convert
from opfd.schemas.options import ReadOptions
from tests.support.solving import solved

Q_OF_V = models.QModelQVCurve({"vm_points_pu": (0.93, 0.97, 1.02, 1.08), "q_points_pu": (0.4, 0, 0, -0.4)})
COS_PHI_OF_P = models.QModelCosphiPCurve({"p_points_pu": (0, 0.5, 1), "cosphi_points": (1, 1, -0.9)})
COS_PHI_OF_V = models.QModelCosphiVCurve({"vm_points_pu": (0.96, 1, 1.1), "cosphi_points": (0.9, 1, -0.9)})
empty_network = functools.cache(pp.create_empty_network)  # Making one takes longer than solving it.


def lane(model=None, scaling=1.0, **settings):
    net = copy.deepcopy(empty_network())
    near, far = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, near, vm_pu=1.02)
    pp.create_line_from_parameters(net, near, far, 15, 0.4, 0.35, 0, 1)
    pp.create_sgen(net, far, 2.9, sn_mva=3, scaling=scaling)
    if model:
        DERController(net, [0], q_model=model, max_p_error=1e-5, max_q_error=1e-5, damping_coef=1.2, **settings)
    return net


def saved_with_curves(net):
    """Save the net as the reference on formats says, and leave its controllers as they were."""
    (controller,) = net.controller.object
    model = controller.q_model
    values = json.dumps(vars(model), default=lambda x: x.tolist() if hasattr(x, "tolist") else vars(x))
    controller.q_model = {"model": type(model).__name__, **json.loads(values)}
    body, controller.q_model = pp.to_json(net).encode(), model
    return body


def far_voltage(document, **options):
    return solved(document, **options)["buses"][1]["vm_pu"]


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (Q_OF_V, {}),
        (Q_OF_V, {"scaling": 0.8}),
        (Q_OF_V, {"saturate_sn_mva": 2.95}),
        (Q_OF_V, {"saturate_sn_mva": 2.95, "q_prio": False}),
        (COS_PHI_OF_P, {}),
        (COS_PHI_OF_V, {}),
        (models.QModelConstQ(-0.2), {}),
        (models.QModelCosphiP(-0.9), {}),
        (models.QModelCosphiPQ(0.95), {}),
    ],
)
def test_a_controller_agrees_with_run_control(model, settings):
    net = lane(model, **settings)
    body = saved_with_curves(net) if "Curve" in type(model).__name__ else pp.to_json(net).encode()
    pp.runpp(net, run_control=True, max_iter=200, numba=False)
    # pandapower never gives back the P that it has cut for Q on its way to the steady state.
    wanted = pytest.approx(net.res_bus.vm_pu[1], abs=5e-4 if settings == {"saturate_sn_mva": 2.95} else 5e-5)
    assert far_voltage(body, controls="followed", goal="state") == wanted
    assert far_voltage(body, controls="followed") == wanted
    assert far_voltage(convert(body, ReadOptions(controls="followed"))[0]) == wanted
    assert far_voltage(body, controls="followed", control="sgens", goal="state") == wanted
    assert far_voltage(body, goal="state") != wanted


def test_a_controller_that_is_not_followed_is_named():
    def warnings(**options):
        result = solved(pp.to_json(lane(Q_OF_V)).encode(), **options)
        return {one["code"]: one["message"] for one in result["warnings"]}

    assert "controls=followed" in warnings()["ignored_controller"]
    assert "only the name" in warnings(controls="followed")["ignored_controller"]
    assert "ignored_option" in warnings(controls="followed")


def test_a_conversion_keeps_the_steps_of_a_shunt():
    net = lane()
    pp.create_shunt(net, 1, q_mvar=-0.3, p_mw=0.001, vn_kv=21, step=2, max_step=5)
    pp.create_shunt(net, 1, q_mvar=0.1, step=1.5, max_step=2)
    body = pp.to_json(net).encode()
    snapshot, warnings = convert(body, ReadOptions())
    assert [(one.get("steps"), one.get("step")) for one in snapshot["shunts"]] == [(5, 2), (None, None)]
    assert not any(one.get("step_controllable") for one in snapshot["shunts"])
    assert "steps_left_out" in [one.code for one in warnings]
    assert far_voltage(snapshot) == pytest.approx(far_voltage(body), abs=1e-8)
