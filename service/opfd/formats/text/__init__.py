"""What the formats share: packing, encodings, JSON, and the list of faults."""
