"""How a MATPOWER case is recognised and read."""

import math
import re

from opfd.formats.declaration import Format
from opfd.formats.matpower.case import case_from_mat_file, case_from_text
from opfd.formats.matpower.mat_file import is_mat_file
from opfd.formats.matpower.to_network import network_from_case
from opfd.formats.text.encodings import decode_text
from opfd.formats.text.line_breaks import refuse_hidden_statements
from opfd.grid.balanced.network import Network, compact
from opfd.grid.bands import refuse_empty_bands
from opfd.schemas.options import ReadOptions

_MATLAB = re.compile(r"^[ \t]*+(?:%|function\b|\w++\.\w++[ \t]*+=)|\bbaseMVA[ \t]*+=", re.MULTILINE)
_ASSIGNMENT = r"[\w)][ \t]*+="


def read(body: bytes, options: ReadOptions) -> Network:
    """Read a case, and give the options' band to buses whose VMIN is 0 or whose VMAX is Inf. Raises InputError."""
    network = _read(body, options.switches == "optimised")
    buses, (least, most) = network.buses, options.band_or(0.0, math.inf)
    buses.v_min[buses.v_min == 0], buses.v_max[buses.v_max == math.inf] = least, most
    refuse_empty_bands(buses)
    return network


def _read(body: bytes, optimises_switches: bool) -> Network:
    """Read a `.mat` or `.m` file with its own voltage limits."""
    if is_mat_file(body):
        return compact(network_from_case(case_from_mat_file(body), optimises_switches))
    # Undecodable bytes can be replaced, because only comments and names hold non-ASCII letters. In GBK, Big5 and
    # Shift-JIS, a letter's second byte may be a bracket or a backslash, but never a quote, a % or a line end.
    text = decode_text(body, errors="replace")
    refuse_hidden_statements(text, "%", _ASSIGNMENT)
    return compact(network_from_case(case_from_text(text), optimises_switches))


FORMAT = Format(
    title="MATPOWER cases",
    read=read,
    why_no_taps="a MATPOWER case gives no range for any tap. Convert it to a snapshot, and add the ranges",
    recognises_bytes=is_mat_file,
    recognises_text=lambda head: not head.startswith(("{", "[", "<")) and _MATLAB.search(head),
)
