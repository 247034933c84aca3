"""The DC lines of a pandapower file, each modelled as a device at each of its ends."""

import numpy as np

from opfd.formats.pandapower.draft import Draft, concatenate
from opfd.formats.pandapower.injections import power_range, voltage_holders
from opfd.grid.injections import Injections, Transfer

_ENDS = ("from", "to")


def read_dclines(draft: Draft) -> Injections:
    """Return the devices at the from ends, and then those at the to ends.

    As in `runpp`, a line carries p_mw minus its losses, and each end holds its voltage.
    """
    line = draft.net["dcline"]
    asked = 1e3 * line.numbers("p_mw")
    arrives = np.abs(asked) * (1 - line.numbers("loss_percent", 0.0) / 100) - 1e3 * line.numbers("loss_mw", 0.0)
    ends = []
    for end, sends in zip(_ENDS, (asked > 0, asked <= 0), strict=True):
        bus, on = draft.place(line, f"{end}_bus")
        ids = [f"{name} {end}" for name in line.ids]
        ends.append(voltage_holders(line, f"vm_{end}_pu", ids, bus, on, np.where(sends, -np.abs(asked), arrives)))
        if draft.options.enforce_q_lims:
            ends[-1].q_range = power_range(line, f"q_{end}_mvar", on)
        if draft.is_power_flow:
            draft.hold_voltage(line, f"vm_{end}_pu", bus, on)
    if draft.is_power_flow:
        message = "No ext_grid or dcline has a cost, so as in runpp p_mw is held, not dispatched, on"
        line.warn("ignored_limit", message, line.in_service)
    return concatenate(ends)


def add_transfers(draft: Draft, devices: Injections) -> None:
    """Tie the powers at the two ends of each DC line together. The DC lines must be the last of `devices`.

    As in `runopp`, sent = (1 + loss_percent / 100) · received + loss_mw, up to max_p_mw, in the direction of p_mw.
    """
    line = draft.net["dcline"]
    if draft.is_power_flow or not len(line):
        return
    start, end = len(devices.ids) - np.arange(2 * len(line), 0, -1).reshape(2, -1)
    on = devices.in_service[start] & devices.in_service[end]
    devices.in_service[start] = devices.in_service[end] = on
    asked, most = 1e3 * line.numbers("p_mw"), 1e3 * line.limits("max_p_mw", np.inf)
    markup, loss = 1 + line.numbers("loss_percent", 0.0) / 100, 1e3 * line.numbers("loss_mw", 0.0)
    line.refuse(on & (markup < 1), "loss_percent", "it cannot be negative.")
    line.refuse(on & (loss < 0), "loss_mw", "it cannot be negative.")
    line.refuse(on & (most < loss), "max_p_mw", "that does not cover loss_mw.")
    sent, received = np.column_stack([-most, -loss]), np.column_stack([np.zeros(len(line)), (most - loss) / markup])
    forward = asked > 0
    draft.details.set_power.update(zip(start.tolist(), devices.p_range[start, 0].tolist(), strict=True))
    for rows, sends in ((start, forward), (end, ~forward)):
        devices.p_range[rows[on]] = np.where(sends[:, None], sent, received)[on]
    factor, offset = np.where(forward, [-1 / markup, -loss / markup], [-markup, -loss])
    for row in np.flatnonzero(on).tolist():
        devices.transfers[int(start[row])] = Transfer(int(end[row]), float(factor[row]), float(offset[row]))
    if draft.follows_runpp:
        return

    message = "As in runopp, with p_mw at 0 the power can flow only from to_bus to from_bus, on"
    line.warn("one_way", message, on & (asked == 0))
    message = (
        "When the power flows from to_bus, opfd counts loss_percent as a loss, but runopp as a gain. This applies to"
    )
    line.warn("differs_from_runopp", message, on & ~forward & (markup != 1))
    message = "opfd takes loss_mw in MW, but runopp multiplies it by the net's sn_mva. This applies to"
    line.warn("differs_from_runopp", message, on & (loss != 0) & (draft.net.number("sn_mva", 1.0) != 1))
