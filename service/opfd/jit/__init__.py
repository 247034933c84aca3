"""Everything that touches the internals of Numba: how kernels are compiled, cached and given their arguments."""
