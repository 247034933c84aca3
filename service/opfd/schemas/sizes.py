"""The most that one input may hold."""

MAX_BYTES = 64 << 20
MAX_BUSES = 200_000
MAX_DEVICES = 500_000  # sources included

TOO_MANY_BYTES = f"The input is larger than {MAX_BYTES >> 20} MiB"
