"""The registry of input formats. Each name is that of a folder under `opfd/formats/`, with a `format.py` in it."""

from typing import Literal

# Detection asks the formats from last to first, so a format with a loose pattern belongs near the front.
FormatName = Literal["snapshot", "matpower", "pandapower", "opendss"]
