"""opfd's own format: `reader` → `columns` → `to_network`. It alone takes `measurements`, and has a `writer`."""
