"""One model of the grid, its topology and its per-unit form. It knows no format."""
