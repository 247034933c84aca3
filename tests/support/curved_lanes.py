"""The sunny lanes with inverters that follow curves, and a real grid in which they settle on the exact curves."""

import numpy as np

from tests.support import metering
from tests.support.curved_grids import VOLT_VAR, WATT_VAR, output_of
from tests.support.sunny_lanes import BUS, Field, lanes

VOLT_WATT = [[1.03, 1], [1.06, 0.2]]
SETTINGS = {
    "n2": {"volt_var": VOLT_VAR, "volt_watt": VOLT_WATT, "controllable": False, "p_max_kw": 15},
    "n4": {"volt_var": VOLT_VAR},
    "s2": {"watt_var": WATT_VAR},
    "s3": {"volt_watt": VOLT_WATT},
}


def curved_lanes(model, is_uncertain=False):
    """Return the lanes, with one inverter of each kind. The first takes no setpoint."""
    grid = lanes(model)
    grid["devices"] = [device | SETTINGS[device["id"]] for device in grid["devices"]]
    if not is_uncertain:
        grid["load_groups"] = [group | {"std_percent": 0} for group in grid["load_groups"]]
        grid["loads"] = [load | {"p_std_kw": 0, "q_std_kvar": 0} for load in grid["loads"]]
    return grid


def settled(real, told):
    """Return the outputs at which the real grid's inverters settle under these setpoints."""
    powers = np.array([(row["p_kw"], row["q_kvar"]) for row in told])
    for _ in range(100):
        outputs = [{"p_kw": p, "q_kvar": q} for p, q in powers]
        voltages = metering.power_flow(real, outputs)["buses", "vm_pu"]
        wanted = [
            output_of(device, np.mean(voltages[BUS[device["bus"]]]), row["p_kw"], row["q_kvar"])
            for device, row in zip(real["devices"], told, strict=True)
        ]
        if abs(wanted - powers).max() < 1e-4:
            return outputs
        powers += 0.5 * (wanted - powers)
    raise AssertionError("The inverters do not settle.")


def state_under(real, told):
    return metering.power_flow(real, settled(real, told))


class CurvedField(Field):
    """A real grid whose inverters follow opfd's answers as far as their curves let them."""

    def __init__(self, model, *given, **more):
        super().__init__(model, *given, **more)
        self.outputs = settled(self.real, self.outputs)

    def _followed(self, result):
        super()._followed(result)
        self.outputs = settled(self.real, result["setpoints"])
        return result
