"""The HTTP service. It moves bytes between clients, workers and the database, and never parses a grid itself."""
