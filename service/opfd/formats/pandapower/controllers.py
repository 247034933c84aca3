"""Makes the `DERController`s of a pandapower file the curves of its sgens, and warns of the other controllers."""

import math
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.formats.pandapower.draft import Draft, select
from opfd.formats.pandapower.frame import Frame
from opfd.formats.pandapower.injections import dispatched, set_power
from opfd.formats.pandapower.net import class_of, plain
from opfd.formats.pandapower.q_models import QModel, read_q_model
from opfd.grid.curve_points import NOTICEABLE, VOLTAGES, clipped_points, sampled_points
from opfd.grid.injections import Injections
from opfd.grid.inverters import Behaviour
from opfd.schemas.problem import InputError

MOST_CONTROLLED = 20_000  # sgens
_SAMPLES = 201
_ROOM = 1.05  # Without saturate_sn_mva nothing limits an sgen, so its rating is this much more than it ever needs.
_NO_CURVE = (
    "pandapower.to_json saves only the name of a Q model with a curve. Save the model as a dictionary, as the "
    "reference on formats shows. These controllers lack a Q model that opfd can read, and have no effect"
)


class Controller(NamedTuple):
    """What a DERController asks of one sgen."""

    model: QModel
    saturation_kva: float  # NaN if there is none
    q_has_priority: bool


def _are_der(table: Frame) -> Flags:
    return np.array([class_of(cell) == "dercontroller" for cell in table.cells("object")], np.bool_)


def warn_of_controllers(table: Frame, *, followed: bool) -> None:
    """Warn of the controllers that are not read."""
    is_der = _are_der(table)
    table.warn("ignored_controller", "As in runopp, these controllers have no effect", ~is_der)
    if not followed:
        table.warn("ignored_controller", "Without controls=followed, these DERControllers have no effect", is_der)


def read_controllers(draft: Draft) -> dict[int, Controller]:
    """Return the DERControllers to follow by the row of their sgen, and warn of those that cannot be followed."""
    table, sgen = draft.net["controller"], draft.net["sgen"]
    cells, is_der = table.cells("object"), _are_der(table)
    found: dict[int, Controller] = {}
    unreadable, elsewhere, has_area, repeated = np.zeros((4, len(table)), np.bool_)
    for at in np.flatnonzero(is_der & table.in_service).tolist():
        try:
            state = plain(cells[at])
            if state["element"] != "sgen":
                elsewhere[at] = True
                continue
            own = _of_sgens(state, sgen)
        except (ValueError, TypeError, LookupError, OverflowError):
            unreadable[at] = True
            continue
        has_area[at], repeated[at] = state.get("pqv_area") is not None, not found.keys().isdisjoint(own)
        found |= own
    if len(found) > MOST_CONTROLLED:
        raise InputError(413, f"DERControllers act on more than {MOST_CONTROLLED:,} sgens.")
    table.warn("ignored_controller", _NO_CURVE, unreadable)
    table.warn("ignored_controller", "opfd follows a DERController only on sgens, so these have no effect", elsewhere)
    table.warn("control_approximated", "The pqv_area is not in the file, so it does not limit Q for", has_area)
    table.warn("control_approximated", "An sgen follows only its last DERController, which is one of", repeated)
    is_usable = (sgen.numbers("sn_mva", 0.0) > 0) & (sgen.numbers("scaling", 1.0) > 0)
    is_usable &= sgen.numbers("p_mw", 0.0) >= 0
    message = "A DERController needs an sn_mva and a scaling above 0 and a p_mw of at least 0, so it does not act on"
    sgen.warn("ignored_controller", message, _among(sgen, found) & ~is_usable)
    return {row: one for row, one in found.items() if is_usable[row] and sgen.in_service[row]}


def _of_sgens(state: Any, sgen: Frame) -> dict[int, Controller]:
    model, rows = read_q_model(state["q_model"]), [sgen.row_of[number] for number in state["element_index"]]
    limits = np.broadcast_to(np.array(state.get("saturate_sn_mva", np.nan), np.float64), len(rows))
    limits = np.where((limits > 0) & (limits < np.inf), 1e3 * limits, np.nan)
    has_priority = bool(state.get("q_prio", True))
    return {row: Controller(model, kva, has_priority) for row, kva in zip(rows, limits.tolist(), strict=True)}


def _among(sgen: Frame, controllers: dict[int, Controller]) -> Flags:
    return np.isin(np.arange(len(sgen)), list(controllers))


def read_controlled_sgens(draft: Draft, controllers: dict[int, Controller]) -> Injections:
    """Return the sgens that have a controller and are not dispatched, as devices that give their whole power."""
    sgen = draft.net["sgen"]
    chosen = draft.following = _among(sgen, controllers) & ~dispatched(draft, sgen)
    (bus, on), ids = draft.place(sgen), select(sgen.ids, chosen)
    devices = Injections.unlimited(ids, ["pv"] * len(ids), bus[chosen])
    if ids:
        devices.in_service, devices.output = on[chosen], set_power(sgen, chosen)[chosen]
        devices.p_range[:, 0], devices.p_range[:, 1] = 0.0, devices.output.real
    return devices


def add_curves(draft: Draft, controllers: dict[int, Controller], devices: Injections) -> None:
    """Give each controlled sgen among the devices its curve, and the rating that the curve is a share of."""
    if not controllers:
        return
    sgen, row_of = draft.net["sgen"], {name: row for row, name in enumerate(devices.ids)}
    scaling = sgen.numbers("scaling", 1.0)
    base, power = 1e3 * sgen.numbers("sn_mva", 0.0) * scaling, 1e3 * sgen.numbers("p_mw", 0.0) * scaling
    is_fixed, is_cut, is_rough = np.zeros((3, len(sgen)), np.bool_)
    for at, one in controllers.items():
        row, one = row_of[sgen.ids[at]], one._replace(saturation_kva=one.saturation_kva * scaling[at])
        found, is_cut[at], error = _behaviour(one, devices, row, base.item(at), power.item(at))
        devices.behaviours[row] = found._replace(controllable=not draft.following[at])
        if devices.output is not None:
            rating = devices.s_max.item(row)
            devices.output[row] = min(power.item(at), rating)
        is_rough[at] = error > NOTICEABLE
        has_p_priority = not (one.q_has_priority or math.isnan(one.saturation_kva))
        is_fixed[at] = one.model.is_cos_phi_of_voltage or (one.model.follows_voltage and has_p_priority)
    sgen.warn(
        "control_approximated", "The size of the Q(V) curve depends on P, and is fixed at the file's p_mw for", is_fixed
    )
    sgen.warn("control_approximated", "Unlike in pandapower, the controller's curve is cut to the Q limits of", is_cut)
    sgen.warn(
        "control_approximated",
        "A curve may have 20 points, so it is off by more than 0.2% of the rating in places, for",
        is_rough,
    )


def _behaviour(one: Controller, devices: Injections, row: int, base: float, kw: float) -> tuple[Behaviour, bool, float]:
    """Set a device's rating. Return its curve, whether its Q limits cut that curve, and the error of the points."""
    model, is_saturated = one.model, not math.isnan(one.saturation_kva)
    most_kw = max(kw, devices.p_range.item(row, 1)) if devices.p_range[row, 1] < np.inf else max(kw, base)
    volts = np.unique(np.append(model.corners, VOLTAGES).clip(*VOLTAGES))
    if model.is_cos_phi_of_voltage:
        volts = np.union1d(volts, np.linspace(model.corners[0], model.corners[-1], _SAMPLES).clip(*VOLTAGES))
    powers = np.full_like(volts, kw) if model.follows_voltage else np.linspace(0, most_kw, _SAMPLES)
    kvar = base * model.q_at(volts, powers / base)
    rating = one.saturation_kva if is_saturated else max(base, _ROOM * math.hypot(most_kw, abs(kvar).max()))
    _set_rating(devices, row, rating)
    least, most = (devices.q_range[row] / rating).tolist()
    is_cut = bool((kvar / rating).clip(-1, 1).min() < least or (kvar / rating).clip(-1, 1).max() > most)

    def headroom(share: Floats) -> Floats:
        return np.sqrt(1 - share.clip(max=1) ** 2) if is_saturated and not one.q_has_priority else np.ones_like(share)

    def share_at(share: Floats) -> Floats:
        wanted = model.q_at(volts, share * rating / base) * base / rating
        return wanted.clip(-headroom(share), headroom(share)).clip(least, most)

    if model.follows_voltage:
        room = headroom(np.array([kw / rating])).item()
        points, error = clipped_points(volts, kvar / rating, *np.clip((-room, room), least, most).tolist())
        return Behaviour(volt_var=points), is_cut, error
    points, error = sampled_points(share_at, model.corners * base / rating, [min(kw / rating, 1.0)])
    return Behaviour(watt_var=points), is_cut, error


def _set_rating(devices: Injections, row: int, rating: float) -> None:
    if devices.fair_weight[row]:  # Its converter loss is a share of its rating.
        devices.p_cost[row, 2] = devices.q_cost[row, 2] = devices.q_cost[row, 2] * devices.s_max[row] / rating
    devices.s_max[row] = rating
    for limits in (devices.p_range, devices.q_range):
        limits[row] = limits[row].clip(-rating, rating)
