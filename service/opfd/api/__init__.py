"""The HTTP service. It moves bytes between clients, workers and the store, and never reads a grid itself."""
