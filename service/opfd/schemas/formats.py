"""The registry of input formats. Each has a folder under `opfd/formats/`, with a `format.py` in it."""

from typing import Literal

# Detection asks the formats from last to first, so a format with a loose pattern belongs near the front.
PowsyblFormat = Literal["psse", "ucte", "dgs", "xiidm", "cgmes"]  # these share the folder `powsybl`
FormatName = Literal["snapshot", "matpower", "pandapower", "opendss", PowsyblFormat]
