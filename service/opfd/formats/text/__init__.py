"""What the formats share: decompression, encodings, JSON, and the lists of input errors."""
