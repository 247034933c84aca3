"""Complex arithmetic, spelt out so that it compiles to no more than it needs."""

import math

from opfd.jit.compiled import formula


@formula
def dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


@formula
def times(a: complex, factor: float) -> complex:
    return complex(a.real * factor, a.imag * factor)


@formula
def magnitude(z: complex) -> float:
    return math.sqrt(dot(z, z))
