"""The ways in which these files arrive, and the limits on them."""

import gzip
import re
import socket
import sys

import pytest

from opfd.arguments import body_of
from opfd.cli import main
from opfd.formats.detect import detect_format
from opfd.formats.powsybl import importer, safe_xml
from opfd.formats.text import archives
from tests.support.powsybl_grids import cgmes, refusal, solved, town, town_profiles, voltages, xiidm, zipped

SCRIPT = "New Circuit.a basekv=11\n"


def each(name, content=lambda text: text):
    return {name.format(profile): content(text) for profile, text in town_profiles().items()}


WAYS = {
    "zipped by macOS": lambda: zipped(each("Süd/{}.XML") | each("__MACOSX/Süd/._{}.XML", lambda _: b"\0\5")),
    "with other files": lambda: zipped(each("{}.xml") | {"readme.txt": "Hello", "a.xml": "<a/>", "b.pdf": "%PDF"}),
    "a ZIP for each profile": lambda: zipped(each("{}.zip", lambda text: zipped({"model.xml": text}))),
    "packed twice, and gzipped": lambda: gzip.compress(zipped({"inner.ZIP": cgmes()})),
    "each profile twice": lambda: zipped(each("a/{}.xml") | each("b\\{}.xml")),
    "gzipped profiles": lambda: zipped(each("{}.xml.gz", lambda text: gzip.compress(text.encode()))),
    "UTF-16": lambda: zipped(each("{}.xml", lambda text: text.replace("\n", "\r\n").encode("utf-16"))),
    "Windows-1252, declared as UTF-8": lambda: zipped(each("{}.xml", lambda text: text.encode("cp1252"))),
    "a mark and a blank line": lambda: zipped(each("{}.xml", lambda text: f"\n{text}".encode("utf-8-sig"))),
    "another prefix": lambda: zipped(each("{}.rdf", lambda text: text.replace("cim:", "c:").replace(":cim=", ":c="))),
}


@pytest.mark.parametrize("way", WAYS)
def test_profiles_as_people_save_them(way):
    assert voltages(solved(WAYS[way]())) == pytest.approx(voltages(solved(cgmes())), abs=1e-9)


def test_a_zip_with_a_script_stays_an_opendss_feeder():
    for script in ("Master.dss", "master.txt"):
        assert detect_format(body := zipped(each("{}.xml") | {script: SCRIPT})) == "opendss"
        assert solved(body, format="cgmes")["status"] == "optimal"
    assert "spreadsheet" in refusal(zipped({"xl/workbook.xml": "<workbook/>"}), 400)
    assert "no CGMES file" in refusal(zipped({"Master.dss": SCRIPT}), format="cgmes")
    assert "several UCTE-DEF files" in refusal(zipped({"a.uct": "##C 1", "b.uct": "##C 2"}))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_reaches_neither_a_file_nor_the_network(tmp_path, encoding):
    (secret := tmp_path / "secret.txt").write_text("classified")
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a"
        texts, grid = town_profiles(), xiidm(town()).decode()

        def bodies(change):
            yield change(grid).encode(encoding)
            yield zipped(each("{}.xml") | {"EQ.xml": change(texts["EQ"]).encode(encoding)})

        for doctype in (
            f'SYSTEM "{url}"',
            f'[<!ENTITY % a SYSTEM "{url}">%a;]',
            f'[<!ENTITY a SYSTEM "{secret.as_uri()}">]',
        ):
            for body in bodies(lambda text, doctype=doctype: text.replace("?>", f"?><!DOCTYPE a {doctype}>", 1)):
                assert "document type declaration" in refusal(body, 400)
        hint = f'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:schemaLocation="a {url}" xml:base="{url}"'
        for body in bodies(lambda text: text.replace(" xmlns:", f" {hint} xmlns:", 1)):
            assert solved(body)["status"] == "optimal"
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_nested_zips_share_the_limits(monkeypatch):
    nested = zipped({f"{number}.zip": cgmes() for number in range(3)})
    assert "more than 3 deep" in refusal(zipped({"a.zip": zipped({"b.zip": nested})}), 400)
    for module, name, most, words in (
        (archives, "MOST_UNPACKED", 2 * sum(map(len, town_profiles().values())), "when unpacked"),
        (archives, "MOST_MEMBERS", 12, "members"),
        (safe_xml, "MOST_TAGS", 100, "XML tags"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(module, name, most)
            assert words in refusal(nested, 413)


def test_damage_is_named():
    texts = town_profiles()
    assert "'town_EQ.xml' is not valid XML" in refusal(cgmes(texts | {"EQ": texts["EQ"][:5000]}), 400)
    assert "cut short" in refusal(cgmes()[:-30], 400)
    assert "PowSyBl cannot read the input as XIIDM" in refusal(xiidm(town()).replace(b'x="2.0"', b'x="two"'))


def test_without_the_extra_the_refusal_says_what_to_install(monkeypatch):
    body = cgmes()
    importer.powsybl.cache_clear()
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    assert "pip install -e '.[cim]'" in refusal(body)


def test_the_command_takes_a_folder_and_shows_names(tmp_path, capsys):
    for name, text in each("{}.xml").items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    assert detect_format(body_of(tmp_path)) == "cgmes"
    assert main(["solve", str(tmp_path), "--control", "sgens"]) == 0
    assert "sun (The sun)" in capsys.readouterr().out
    (readings := tmp_path / "now.csv").write_text("id,p_max_kw\nsun,1234\n")
    assert main(["solve", str(tmp_path), "--control", "sgens", "--readings", str(readings)]) == 0
    assert re.search(r"sun \(The sun\) +1,234.00", capsys.readouterr().out)


def test_a_stored_model_keeps_its_names_and_follows_measurements(http, network_id):
    route = f"/v1/networks/{network_id}"
    assert http.put(route, params={"control": "sgens"}, content=cgmes()).json()["format"] == "cgmes"
    post = {
        "timestamp": "2026-06-21T12:00:00Z",
        "devices": [{"id": "sun", "p_max_kw": 1234}],
        "switches": [{"id": "tie", "closed": True}],
    }
    result = http.post(f"{route}/measurements", json=post).json()
    assert {one["id"]: one["p_kw"] for one in result["setpoints"]}["sun"] == pytest.approx(1234, rel=1e-4)
    description = http.get(f"{route}/description").json()
    assert {one["id"]: one["name"] for one in description["devices"]} == {"sun": "The sun", "mill": "The mill"}
    assert (len(description["switches"]), description["switch_names"]) == (1, {"tie": "Ring tie"})
