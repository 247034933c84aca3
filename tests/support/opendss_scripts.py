"""Small OpenDSS scripts, and ways to read them."""

import io
import zipfile

import pytest

from opfd.formats.load import load_network
from opfd.formats.opendss.format import read_circuit
from opfd.formats.opendss.to_feeder import feeder_from_circuit
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError

STIFF = "New Circuit.lane basekv=0.4 bus1=a r1=0 x1=1e-7 r0=0 x0=1e-7\n"
CABLES = """New LineCode.cable nphases=3 r1=0.2 x1=0.08 r0=0.8 x0=0.3 units=km normamps=200
New Line.first bus1=a bus2=b linecode=cable length=300 units=m
"""
HOUSES = """New Load.house phases=1 bus1=b.1 kv=0.23 kw=3 pf=0.95
New PVSystem.roof phases=1 bus1=b.2 kv=0.23 kva=60 pmpp=55
"""
HEAD = "New Circuit.lane basekv=0.4 bus1=a mvasc3=10 mvasc1=10\n"
LANE = HEAD + CABLES + HOUSES


def zipped(files, compression=zipfile.ZIP_DEFLATED):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", compression) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def body_of(given):
    return zipped(given) if isinstance(given, dict) else given.encode() if isinstance(given, str) else given


def read(given, **options):
    """A script, a ZIP's files by name, or bytes."""
    return load_network(body_of(given), ReadOptions(**{"format": "opendss"} | options))


def as_typed(script, **options):
    """The feeder before anything is solved, and its devices at the script's own output."""
    chosen = ReadOptions(**options)
    feeder, draft = feeder_from_circuit(read_circuit(body_of(script), chosen), chosen)
    return feeder, draft.running


def refusal(given, status=422, **options):
    with pytest.raises(InputError) as raised:
        read(given, **options)
    assert raised.value.status == status, raised.value
    return raised.value


def codes(feeder):
    return [notice.code for notice in feeder.warnings]


def over_lines(typed, chance):
    """Properties of one element, continued on a new line at random."""
    return "".join(word + chance.choice([" ", " ", "\n~ "]) for word in typed).removesuffix("\n~ ")
