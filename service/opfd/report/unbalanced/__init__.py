"""A solution of a feeder in its own terms: `state` → `limits` → `findings`, with the result's `tables`."""
