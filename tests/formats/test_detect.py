import gzip

import pytest

from opfd.formats.detect import detect_format
from tests.support.matpower_cases import MATPOWER, refusal


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('{"buses": []}', "snapshot"),
        ('\r\n {"Sources": [], "meta": "mpc.bus = ["}', "snapshot"),
        ('{"meta": {"_class": "pandapowerNet"}, "buses": []}', "snapshot"),
        ("bus;vn_kv", "snapshot"),
        ("", "snapshot"),
        ('{\n "_module": "pandapower.auxiliary", "_class": "pandapowerNet"}', "pandapower"),
        ('{"_class": "pandapowerNet"}', "pandapower"),
        ('{"bus": {"_module": "pandas.core.frame"}}', "pandapower"),
        ("function mpc = case9", "matpower"),
        ("% Süd\rmpc.version = '2';", "matpower"),
        ("\nmpc.baseMVA = 100;", "matpower"),
        ("clc; baseMVA = 100;", "matpower"),
        ("% from PSS/E\n0 / END OF BUS DATA", "matpower"),
        ("Clear\nNew Circuit.lane baseMVA=10\n", "opendss"),
        ("! Süd\r\nREDIRECT lane.dss", "opendss"),
        ('{"OPF_converged": false, "bus": {}}', "pandapower"),
        ('{"bus": {"name": {"0": "a"}}}', "pandapower"),
        ('{"bus": {"name": "a"}}', "snapshot"),
        ('{"meta": {"gen_bus": 1}}', "snapshot"),
        ("0,   100.00, 33, 0, 1, 50.00     / PSS(R)E-33\r\nA grid\r\n", "psse"),
        ("0, 10, 33, 0, 1, 50.00\nA grid\n", "psse"),
        ("0 100.0\nA grid\n", "psse"),
        ("@!IC, SBASE,REV,XFRRAT,NXFRAT,BASFRQ\n0, 100.00, 35, 0, 1, 60.00\n", "psse"),
        ('{"network": {"caseid": {"fields": ["ic"]}}}', "psse"),
        ('<?xml version="1.0"?>\n<rdf:RDF xmlns:cim="x">', "cgmes"),
        ('<?xml version="1.0"?>\n<iidm:network xmlns:iidm="x">', "xiidm"),
        ("##C 2007.05.01\n##N\n", "ucte"),
        ("*\n$$General;ID(a:40);Descr(a:40)\n", "dgs"),
    ],
)
def test_the_content_tells_the_format(text, expected, encoding):
    assert detect_format(text.encode(encoding)) == expected
    assert detect_format(gzip.compress(text.encode(encoding))) == expected


@pytest.mark.parametrize(
    ("text", "status", "words"),
    [
        (" 01/01/26 SOMEWHERE 100.0\nBUS DATA FOLLOWS   3 ITEMS\n", 400, "cdf2mpc"),
        ("# Created by Octave 7.3.0\n# name: mpc\n", 400, "save -v7"),
        ('from numpy import array\n\ndef lane():\n    ppc = {"version": "2"}\n', 400, "PYPOWER"),
        ('{"bus": {"1": {"bus_i": 1}}}', 422, "PowerModels"),
        ('{"version": "1.0", "data": {"node": [{"id": 1, "u_rated": 400}]}}', 422, "power-grid-model"),
        ("1,2.5\n2,3.5\n", 400, "not valid JSON"),
    ],
)
def test_another_grid_format_is_named_with_what_to_do(text, status, words):
    assert words in refusal(text, status).detail


def test_the_raw_files_of_matpowers_tests_are_recognised():
    paths = [path for path in MATPOWER.rglob("*.raw") if path.stem != "t_psse_case"]  # which is no case
    assert paths
    for path in paths:
        assert detect_format(path.read_bytes()) == "psse"
