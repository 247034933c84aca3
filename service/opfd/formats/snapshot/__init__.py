"""The snapshot, opfd's own format: `reader` → `columns` → `to_network`.

It is the only format that takes `measurements` and has a `writer`.
"""
