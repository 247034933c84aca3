"""What takes several runs of the solver."""
