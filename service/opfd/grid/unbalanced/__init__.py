"""The unbalanced network model, conductor by conductor: `feeder` → `circuit` → `variables` → `equations` → `case`."""
