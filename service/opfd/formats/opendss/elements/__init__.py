"""OpenDSS's classes. Each takes its properties in the script's order, and finally adds itself to the feeder."""
