"""ZIPs, folders and the files that scripts name, and the bounds on them."""

import gzip
import io
import subprocess
import sys
import unicodedata
import zipfile

import pytest

from opfd.arguments import body_of
from opfd.formats.opendss import work
from opfd.formats.text import archives
from tests.support.opendss_scripts import CABLES, HEAD, HOUSES, LANE, codes, read, refusal, zipped

FILES = {
    "Lane/Master.dss": HEAD + 'Redirect ..\\Shared\\CABLES.dss\nCompile "parts/the houses"\nBuscoords xy.csv',
    "shared/cables.DSS": CABLES,
    "Lane/parts/The Houses.dss": HOUSES
    + "New LoadShape.s mult=(file=kw.csv col=2 header=y) useactual=y\nLoad.house.daily=s",
    "Lane/parts/kw.csv": "hour,kw\n1,2\n2,7\n",
    "Lane/parts/xy.csv": "bus,x,y\nA, 1, 2\nb 3 4 ! the end\n",
}


def assert_whole(feeder):
    assert [(bus.id, bus.x, bus.y) for bus in feeder.buses] == [("a", 1, 2), ("b", 3, 4)]
    assert ([load.kva.real for load in feeder.loads], feeder.devices.ids) == ([7], ["pvsystem.roof"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_are_found_in_any_letter_case_by_either_slash_and_in_any_encoding(encoding):
    files = {name: f"! Süd\r\n{text}".encode(encoding) if "kw." not in name else text for name, text in FILES.items()}
    assert_whole(read(files | {"__MACOSX/Lane/._Master.dss": HEAD, "spare.dss": HOUSES}, format="auto"))


@pytest.mark.parametrize("top", ["C:\\Users\\Ana Lima\\Grids", "d:/grids", "\\\\server\\share", "/home/ana"])
def test_an_absolute_path_means_the_file_with_the_same_ending(top):
    master = f'''{HEAD}Redirect "{top}\\Shared\\cables"\nCD "{top}\\Lane\\parts"\nRedirect "the houses.dss"
        Buscoords "{top}\\Lane\\parts\\xy.csv"
        LoadShape.s.mult=[file="{top}\\kw.csv" col=2 header=y]\nLoad.house.daily=s'''
    run = f'Compile "{top}\\Lane\\Master.dss"'
    feeder = read(FILES | {"Lane/Master.dss": master, "run.dss": run, "old/cables.dss": "Frobnicate"})
    assert_whole(feeder)
    assert codes(feeder) == ["absolute_path"]


@pytest.mark.parametrize(
    ("name", "stored_as", "script_in"),
    [
        *(
            ("Média/Tensão.dss", stored, script)
            for stored in ("utf-8", "cp850", "cp1252")
            for script in ("utf-8", "cp1252")
        ),
        ("Süd/Straße.dss", "cp437", "utf-16"),
        ("Łódź/Sieć.dss", "cp852", "cp1250"),
        ("Łódź/Sieć.dss", "utf-8", "cp1250"),
        ("Сеть/Линии.dss", "cp866", "cp1251"),
        ("Сеть/Линии.dss", "cp866", "utf-8"),
    ],
)
def test_an_accented_name_is_found_in_a_zip_that_does_not_give_its_encoding(name, stored_as, script_in):
    folder, _, leaf = name.partition("/")
    inner = f"{folder}/x.dss"
    stored = {text: text.encode(stored_as) for text in (name, inner)}
    stand_in = {text: letter * len(stored[text]) for text, letter in zip(stored, "qz", strict=True)}
    files = {"a.dss": f"{HEAD}Redirect {inner}", stand_in[inner]: f"Redirect {leaf}", stand_in[name]: CABLES + HOUSES}
    body = zipped({key: text.encode(script_in) for key, text in files.items()})
    for text in stored:  # zipfile itself would mark such a name as UTF-8
        body = body.replace(stand_in[text].encode(), stored[text])
    assert read(body).devices.ids == ["pvsystem.roof"]


def test_a_name_with_decomposed_accents_is_found_in_a_zip_and_on_disk(tmp_path):
    files = {"a.dss": HEAD + "Redirect Tensão.dss", unicodedata.normalize("NFD", "Tensão.dss"): CABLES + HOUSES}
    for name, text in files.items():
        (tmp_path / name).write_text(text, "utf-8")
    assert read(files).devices.ids == read(body_of(tmp_path / "a.dss")).devices.ids == ["pvsystem.roof"]


def test_a_zip_or_a_script_may_be_gzipped():
    assert_whole(read(gzip.compress(zipped(FILES)), format="auto"))
    assert read(gzip.compress(LANE.encode()), format="auto").network_id == "lane"


def test_several_masters_are_listed_and_one_can_be_chosen():
    files = FILES | {"other.txt": LANE.replace("lane", "other")}
    assert "'Lane/Master.dss', 'other.txt'" in refusal(files).detail
    assert "'other.txt'" in refusal(files, master="absent.dss").detail
    assert read(files, master="OTHER.txt").network_id == "other"
    assert_whole(read(files, master="master.dss"))


def test_a_fault_names_its_file_and_line():
    [fault] = refusal(FILES | {"shared/cables.DSS": CABLES + "~ lenght=3"}).faults
    assert (fault.file, fault.line, fault.id) == ("shared/cables.DSS", 3, "line.first")


@pytest.mark.parametrize(
    ("files", "status", "words"),
    [
        ({"a.dss": "Redirect circuit.dss"}, 422, "'circuit.dss' is not in the bundle"),
        ({"a.dss": HEAD + "Redirect C:\\work\\b.dss", "x/b.dss": "", "y/b.dss": ""}, 422, "make it relative"),
        ({"a.dss": HEAD + "Redirect C:\\x\\b.dss\nRedirect C:\\y\\b.dss", "x/b.dss": ""}, 422, "Two absolute paths"),
        ({"a.dss": HEAD + "Redirect b.dss", "b.dss": "Redirect a.dss"}, 422, "could be the master"),
        ({"a.dss": HEAD + "Redirect a.dss"}, 422, "would never end"),
        ({"a.dss": HEAD, "A.dss": LANE}, 422, "letter case aside"),
        ({f"{k}.dss": f"Redirect {k + 1}.dss" if k < 40 else HEAD for k in range(41)}, 422, "32 deep"),
        ({f"{k}.dss": f"Redirect {k + 1}.dss\n" * 50 if k < 9 else "" for k in range(10)}, 413, "read again"),
        ({"a.dss": HEAD + f"New Load.{'a' * 60}\nBatchEdit Load.{'a*' * 20}b kw=1"}, 413, "BatchEdit"),
        ({"a.dss": HEAD + "\n" * 2_000_001}, 413, "lines"),
        ({"sheet.xml": "<x/>"}, 400, "New Circuit"),
    ],
)
def test_a_bundle_that_cannot_be_run_is_refused(files, status, words):
    assert words in str(refusal(files, status))


def test_nothing_outside_the_bundle_is_opened(tmp_path):
    (tmp_path / "houses.dss").write_text(HOUSES)
    assert "not in the bundle" in str(refusal({"a.dss": f"{HEAD}Redirect {tmp_path}/houses.dss"}))


def test_a_zip_that_is_damaged_or_packed_otherwise_is_refused():
    body = zipped(FILES)
    assert "cut short" in refusal(body[:-30], 400).detail
    assert "damaged" in refusal(body[:60] + b"\0" * 8 + body[68:], 400).detail
    assert "Deflate" in refusal(zipped(FILES, zipfile.ZIP_BZIP2), 400).detail


def test_members_unpacked_size_and_edits_are_bounded(monkeypatch):
    monkeypatch.setitem(work.MOST, "edits by BatchEdit and the like", 100)
    assert refusal(LANE + "BatchEdit Load..* kw=1\n" * 60, 413).faults[0].line == 56
    monkeypatch.setattr(archives, "MOST_UNPACKED", 100)
    assert "unpacked" in refusal(FILES, 413).detail
    monkeypatch.setattr(archives, "MOST_MEMBERS", 4)
    assert "members" in refusal(FILES, 413).detail


@pytest.fixture
def folder(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.mark.parametrize("path", ["Lane/Master.dss", "Lane", "."])
def test_a_master_or_a_folder_is_gathered_with_what_it_names(folder, path):
    assert_whole(read(body_of(folder / path), format="auto"))
    assert body_of(folder / path) == body_of(folder / path)


def test_an_absolute_path_is_gathered_from_the_feeders_own_folder(folder):
    (folder / "run.dss").write_text("Compile C:\\Grids\\Lane\\Master.dss")
    assert_whole(read(body_of(folder / "run.dss")))


def test_only_a_feeders_kinds_of_file_are_gathered_from_beyond_its_folder(folder):
    (folder / "diary").write_text("private")
    (folder / "Lane/link.dss").symlink_to(folder / "diary")
    (folder / "Lane/Master.dss").write_text(f"{HEAD}Redirect ../diary\nRedirect link.dss\nBuscoords {folder}/diary")
    assert zipfile.ZipFile(io.BytesIO(body_of(folder / "Lane/Master.dss"))).namelist() == ["Master.dss"]


def test_gathering_loads_no_numpy():
    subprocess.run([sys.executable, "-c", "import sys, opfd.arguments; assert 'numpy' not in sys.modules"], check=True)
