"""The method of multipliers and its compiled kernels. They take per-unit arrays and return per-unit arrays."""
