"""The options of `runpp` that change the model, as a file's `user_pf_options` set them."""

from dataclasses import dataclass, fields
from typing import Any

from opfd.formats.pandapower.frame import to_float
from opfd.formats.pandapower.net import Net
from opfd.formats.text.findings import LARGEST
from opfd.schemas.problem import Fault
from opfd.wording import name_some, quoted

_CHOICES = {"trafo_model": ("t", "pi"), "trafo3w_losses": ("hv", "mv", "lv", "star")}


@dataclass(frozen=True, slots=True)
class FlowOptions:
    """The options that change the model, with the defaults of `runpp`."""

    calculate_voltage_angles: bool = True
    consider_line_temperature: bool = False
    enforce_p_lims: bool = False
    enforce_q_lims: bool = False
    neglect_open_switch_branches: bool = False
    switch_rx_ratio: float = 2.0
    trafo_model: str = "t"
    trafo3w_losses: str = "hv"
    voltage_depend_loads: bool = True
    origin: str = "As user_pf_options ask"  # how a warning begins


_DEFAULTS = {option.name: option.default for option in fields(FlowOptions) if option.name != "origin"}


def options_of_runopp(net: Net) -> FlowOptions:
    """Return the options that `runopp` works with. It ignores those in the file, which gives a warning."""
    _warn_unused(net, "As in runopp, user_pf_options are not used", list(net.user_options()))
    return FlowOptions(enforce_p_lims=True, enforce_q_lims=True, voltage_depend_loads=False, origin="As in runopp")


def options_of_runpp(net: Net) -> FlowOptions:
    given = net.user_options()
    if given.get("calculate_voltage_angles") == "auto":
        given["calculate_voltage_angles"] = True  # When it comes from a file, "auto" affects only the start of `runpp`.
    _refuse_other_models(net, given)
    others = [name for name in given if name not in _DEFAULTS]
    _warn_unused(net, "These user_pf_options do not change the power flow, and are not used", others)
    return FlowOptions(**{name: _checked(net, name, value) for name, value in given.items() if name in _DEFAULTS})


def _checked(net: Net, name: str, value: Any) -> Any:
    """Return the value of an option. A wrong value is reported, and replaced by the default."""
    if name in _CHOICES:
        if (word := str(value).lower()) in _CHOICES[name]:
            return word
        complaint = f"use one of {', '.join(_CHOICES[name])}."
    elif isinstance(_DEFAULTS[name], bool):
        if isinstance(value, int | float | None):
            return bool(value)
        complaint = "it must be true or false."
    else:
        if (number := to_float(value)) is not None and 0 <= number < LARGEST:
            return number
        complaint = "it must be a number, and not negative."
    _refuse(net, name, value, complaint)
    return _DEFAULTS[name]


def _refuse_other_models(net: Net, given: dict[str, Any]) -> None:
    """Refuse the options that ask for a model that opfd does not have."""
    models = {
        "ac": (not given.get("ac", True), "DC power flow"),
        "mode": (given.get("mode", "pf") != "pf", "such mode"),
        "tdpf": (given.get("tdpf"), "model of how lines heat up"),
        "distributed_slack": (given.get("distributed_slack") and _shares_slack(net), "slack that is shared by weight"),
    }
    for name, (is_asked_for, what) in models.items():
        if is_asked_for:
            _refuse(net, name, given[name], f"opfd has no {what}. Remove the option.")


def _shares_slack(net: Net) -> bool:
    """Tell whether the slack weights have any effect. They have none if a single ext_grid has all the weight."""
    weighted = [net[name].in_service & (net[name].numbers("slack_weight", 0.0) != 0) for name in ("gen", "xward")]
    return bool(net["ext_grid"].in_service.sum() != 1 or any(rows.any() for rows in weighted))


def _refuse(net: Net, name: str, value: Any, complaint: str) -> None:
    message = f"{name} in user_pf_options is {quoted(value)}: {complaint}"
    net.findings.add(Fault(pointer=f"/user_pf_options/{name}", message=message))


def _warn_unused(net: Net, message: str, names: list[str]) -> None:
    if names:
        net.findings.warn("ignored_option", f"{message}: {name_some(names, bare=True)}.")
