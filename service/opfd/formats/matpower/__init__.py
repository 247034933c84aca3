"""MATPOWER case files, read as data: `matlab` or `mat_file` → `case` → `to_network`."""
