"""MATPOWER case files, read as data: `scanner` → `syntax` → `evaluator` → `case`."""
