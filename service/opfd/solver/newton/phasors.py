"""Complex arithmetic, written out in real and imaginary parts so that it compiles to the fewest operations."""

import math

from opfd.jit.compiled import formula


@formula
def dot(a: complex, b: complex) -> float:
    """Return the dot product of a and b as vectors in the plane, which is Re(conj(a) · b)."""
    return a.real * b.real + a.imag * b.imag


@formula
def times(a: complex, factor: float) -> complex:
    return complex(a.real * factor, a.imag * factor)


@formula
def magnitude(z: complex) -> float:
    return math.sqrt(dot(z, z))
