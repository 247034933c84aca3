"""JSON text: measured before it is parsed, parsed with advice on its faults, and streamed when it is large."""
