"""How a pandapower file is recognised and read."""

import re

from opfd.formats.declaration import Format
from opfd.formats.pandapower.net import Net
from opfd.formats.pandapower.to_network import network_from_net
from opfd.formats.text.json.parse import parse_json
from opfd.grid.balanced.network import Network
from opfd.schemas.options import ReadOptions

# pandapower wraps the network in a tagged object. Up to early 2.x it wrote the tables at the top, at first untagged.
_BEGINNING = re.compile(
    r'\{\s*(?:(?:"(?!meta")\w+"\s*:\s*\{\s*)?"_(?:module|class|object)"\s*:'
    r'|"OPF_converged"|"bus"\s*:\s*\{\s*"(?:name|dtype|vn_kv|in_service)"\s*:\s*\{)'
)


def read(body: bytes, options: ReadOptions) -> Network:
    """Read what `pandapower.to_json` writes. Raises InputError."""
    return network_from_net(Net(parse_json(body, allow_nan=True)), options)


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
