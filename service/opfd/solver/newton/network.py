"""What the Newton steps ask of a network model. Each model implements all of these, for its `Model.network`."""

from opfd.jit.compiled import by_network_model, inlined
from opfd.solver.newton.costs import evaluate_units
from opfd.solver.newton.links import evaluate_links
from opfd.solver.newton.model import Model


@by_network_model
def evaluate_network(model: Model) -> None:
    """Fills the residuals and the network's rows, as if no unit injected."""


@by_network_model
def assemble_network(model: Model, shift: float) -> None:
    """Fills the blocks but for the units, with `shift` times the identity added to the curvature."""


@by_network_model
def push_rows(model: Model) -> None:
    """Takes each of the network's rows' gradient, times its push, from `step`."""


@by_network_model
def expand_step(model: Model) -> None:
    """From the solved `step`: each unit's step, and each row's dg, which goes into `d_dual`."""


@by_network_model
def largest_voltage_step(model: Model) -> float:
    """The largest share by which the whole of `step` changes a voltage."""
    raise NotImplementedError


@by_network_model
def voltage_swing(model: Model) -> float:
    """At least the most that a voltage has moved from where a cold run starts, in pu."""
    raise NotImplementedError


@by_network_model
def largest_price(model: Model) -> float:
    """With `step` for the multipliers, the largest price of a kVA anywhere."""
    raise NotImplementedError


@inlined
def evaluate(model: Model) -> None:
    """Fills the residuals, the rows' values and the units' gradients."""
    evaluate_network(model)
    evaluate_units(model)
    evaluate_links(model.links, model.units, model.state, model.residual)
