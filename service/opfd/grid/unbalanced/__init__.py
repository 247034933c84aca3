"""The model of an unbalanced grid, conductor by conductor: `feeder` → `matrices` → `variables` → `per_unit`."""
