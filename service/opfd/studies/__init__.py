"""The questions that opfd answers about a grid. Each study takes a `Case` and returns an `Outcome`."""
