"""Bytes to the grid model. One folder a format, each with one way in: `read(bytes, options)`."""
