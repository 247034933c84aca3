"""How the formats that PowSyBl reads are recognised and read."""

from functools import partial

from opfd.formats.declaration import Format
from opfd.formats.powsybl.files import KINDS, Kind, is_zip_of
from opfd.formats.powsybl.importer import imported_grid
from opfd.formats.powsybl.to_network import network_from_imported
from opfd.grid.balanced.network import Network
from opfd.schemas.options import ReadOptions


def read(kind: Kind, body: bytes, options: ReadOptions) -> Network:
    """Read a file of this kind, or a ZIP that has it. Raises InputError."""
    with imported_grid(kind, body) as imported:
        return network_from_imported(imported, options)


FORMATS = {
    kind.name: Format(
        title="the formats that PowSyBl reads",
        read=partial(read, kind),
        why_no_taps="no transformer in service has a ratio tap changer with several positions",
        why_no_switches="the file has no breaker or load-break switch that can be operated",
        why_no_controls="opfd follows no local control of this format",
        recognises_bytes=partial(is_zip_of, kind),
        recognises_text=kind.beginning.match,
        options=("control=sgens",),
    )
    for kind in KINDS
}
