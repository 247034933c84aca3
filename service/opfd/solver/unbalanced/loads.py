"""What a load draws at the voltage across its port."""

from opfd.jit.compiled import formula
from opfd.solver.newton.blocks import Record
from opfd.solver.newton.phasors import times
from opfd.solver.problem import BY_VOLTAGE, COLLAPSED, OWN_LAW, RAISED, SAGGING


@formula
def add_power(port: Record, power: complex, exponent: float) -> None:
    """Add a power that is proportional to |u| ** exponent to what the port draws, with its derivatives."""
    draw, half = times(power, 1 / (port.size * port.size)), exponent / 2 - 1
    port.draw += draw
    port.slope += times(draw, half)
    port.curve += times(draw, half * (half - 1))


@formula
def add_load(port: Record, load: Record) -> None:
    """Add a load to what its port draws, by the piece of its model that it is fixed to or that its voltage lies on."""
    m, power = port.size * load.scale, load.power
    piece = load.piece
    if piece == BY_VOLTAGE:
        piece = RAISED if m > load.most else COLLAPSED if m <= load.low else SAGGING if m <= load.least else OWN_LAW
    if piece == RAISED:
        add_power(port, times(power, load.above_most * m * m), 2.0)
    elif piece == COLLAPSED:
        add_power(port, times(power, m * m), 2.0)
    elif piece == SAGGING:
        rise = (load.at_least - load.low) / (load.least - load.low)
        add_power(port, times(power, rise * m * m), 2.0)
        add_power(port, times(power, (1 - rise) * load.low * m), 1.0)
    elif load.p_exponent == 0 and load.q_exponent == 0:
        add_power(port, power, 0.0)
    else:
        add_power(port, complex(power.real * m**load.p_exponent, 0.0), load.p_exponent)
        add_power(port, complex(0.0, power.imag * m**load.q_exponent), load.q_exponent)
