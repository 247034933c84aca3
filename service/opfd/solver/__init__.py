"""Arrays in, arrays out: the method of multipliers and its kernels."""
