"""The best whole positions of a grid's tap changers: `search` walks from `trial` to trial along their `slopes`."""
