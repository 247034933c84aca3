"""The entry point of `python -m opfd`."""

import sys

from opfd.cli import main

sys.exit(main())
