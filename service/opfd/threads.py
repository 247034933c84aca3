"""Keeps the numerical libraries to one thread each.

opfd's dense matrices are too small to gain from threads. NumPy and SciPy each bring a pool of their own, whose idle
threads spin and take the processor from the solve.
"""

# The libraries read these variables when they are imported.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
