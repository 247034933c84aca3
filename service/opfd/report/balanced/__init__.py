"""A solution of a balanced grid in its own terms: `state` → `limits` → `findings`, with the result's `tables`."""
