"""A solution to a result: flows, prices, and a check of the limits that shares no code with the solver."""
