"""The limits on the size of one input."""

MAX_BYTES = 64 << 20
MAX_BUSES = 200_000
MAX_DEVICES = 500_000  # sources included
MAX_LOAD_GROUPS = 100
MAX_PERIODS = 2_016  # a week in steps of five minutes
MAX_BUS_PERIODS = 300_000  # periods times the buses, or times the devices if those are more
MAX_ELEMENT_PERIODS = 3_000_000  # periods times the elements of all tables
MAX_CELLS = 1_000_000  # in a table of readings or a horizon in CSV
MAX_COLUMNS = 50_000  # likewise
MAX_POSTS = 5_000  # in one batch
UNBALANCED_BUS = 3  # a bus of an unbalanced grid counts as this many buses

TOO_MANY_BYTES = f"The input is larger than {MAX_BYTES >> 20} MiB"
MAX_BANK_STEPS = 100
