import gzip

import pytest

from opfd.formats.detect import detect_format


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
    ],
)
def test_the_content_tells_the_format(text, expected, encoding):
    assert detect_format(text.encode(encoding)) == expected
    assert detect_format(gzip.compress(text.encode(encoding))) == expected
