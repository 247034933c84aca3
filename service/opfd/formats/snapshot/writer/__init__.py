"""The grid model as a snapshot."""
