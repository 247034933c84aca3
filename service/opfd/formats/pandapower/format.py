"""How a pandapower file is recognised and read."""

import re

import numpy as np

from opfd.formats.declaration import Format
from opfd.formats.pandapower.asymmetric import asymmetric_buses, asymmetric_ids
from opfd.formats.pandapower.draft import Draft
from opfd.formats.pandapower.net import Net
from opfd.formats.pandapower.to_network import read_network
from opfd.formats.text.json.parse import parse_json
from opfd.grid.model import Grid
from opfd.schemas.options import ReadOptions
from opfd.wording import NOT_BY_PHASE, name_some

# pandapower wraps the network in a tagged object. Up to early 2.x it wrote the tables at the top, at first untagged.
_BEGINNING = re.compile(
    r'\{\s*(?:(?:"(?!meta")\w+"\s*:\s*\{\s*)?"_(?:module|class|object)"\s*:'
    r'|"OPF_converged"|"bus"\s*:\s*\{\s*"(?:name|dtype|vn_kv|in_service)"\s*:\s*\{)'
)


@np.errstate(all="ignore")
def read(body: bytes, options: ReadOptions) -> Grid:
    """Read what `pandapower.to_json` writes, by phase if it has asymmetric elements. Raises InputError."""
    document = parse_json(body, allow_nan=True)
    net = Net(document)
    if uneven := asymmetric_ids(net):
        # These are imported late, so balanced grids do not load SciPy.
        from opfd.formats.pandapower.obstacles import NotByPhaseError
        from opfd.formats.pandapower.to_feeder import to_feeder

        draft = Draft(net, options, by_phase=True)
        try:
            return to_feeder(draft, read_network(draft, options))
        except NotByPhaseError as reasons:
            net = Net(document)
            named = name_some(uneven, bare=True)
            message = f"{NOT_BY_PHASE} The solve is balanced, and takes the sum of the phases of {named}. {reasons}"
            net.findings.warn("phases_summed", message)
    draft = Draft(net, options)
    draft.details.summed_buses = asymmetric_buses(draft) if uneven else set()
    return read_network(draft, options)


FORMAT = Format(
    title="pandapower files",
    read=read,
    why_no_taps="no transformer in service has a tap changer with tap_min and a higher tap_max",
    why_no_switches="the file has no switch between two buses, and none at a line that is in service",
    why_no_controls="the file has no DERController that opfd can follow",
    recognises_text=_BEGINNING.match,
    options=("control=sgens",),
    advice={"storage=devices": "Mark its storage as controllable."},
)
