"""OpenDSS's classes. Each takes its properties in the order typed, and in the end adds itself to the feeder."""
