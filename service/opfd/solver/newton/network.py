"""The functions that the Newton steps need from a network model. Each model implements all of them."""

from opfd.jit.compiled import by_network_model, inlined
from opfd.solver.newton.costs import evaluate_units
from opfd.solver.newton.curves import evaluate_curves, price_ties
from opfd.solver.newton.links import evaluate_links
from opfd.solver.newton.model import Model


@by_network_model
def evaluate_network(model: Model) -> None:
    """Compute the residuals and the values of the network's rows, as if no unit injected any power."""


@by_network_model
def assemble_network(model: Model, shift: float) -> None:
    """Fill the blocks with the network's terms, and add `shift` times the identity to the curvature."""


@by_network_model
def push_rows(model: Model) -> None:
    """Subtract the gradient of each of the network's rows, times the row's push, from `step`."""


@by_network_model
def expand_step(model: Model) -> None:
    """Compute each unit's step and each row's change dg from the solved `step`. dg is stored in `d_dual`."""


@by_network_model
def largest_voltage_step(model: Model) -> float:
    """Return the largest relative change of a voltage that a full `step` would make."""
    raise NotImplementedError


@by_network_model
def voltage_swing(model: Model) -> float:
    """Return an upper bound on how far any voltage has moved from the start of a cold run, in pu."""
    raise NotImplementedError


@by_network_model
def largest_price(model: Model) -> float:
    """Return the largest price of a unit of power at any place, taking the multipliers from `step`."""
    raise NotImplementedError


@inlined
def evaluate(model: Model) -> None:
    """Compute the residuals, the rows' values and the units' gradients at the iterate."""
    evaluate_network(model)
    evaluate_curves(model)
    evaluate_units(model)
    price_ties(model.following, model.units)
    evaluate_links(model.links, model.units, model.state, model.residual)
