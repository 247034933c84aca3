import gzip
import time
import tracemalloc

import pytest

from opfd.formats.text.encodings import decode_text, to_utf8
from opfd.formats.text.packing import unpack
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_BYTES

TEXT = '{"id": "Süd €"}\r\n'
UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "body", [TEXT.encode("cp1252"), *((mark + TEXT).encode(name) for name in UNICODE for mark in ("", "\ufeff"))]
)
def test_every_encoding_gives_the_same_text(body, pack):
    assert decode_text(pack(body)) == TEXT
    assert to_utf8(pack(body)) == TEXT.encode()


@pytest.mark.parametrize("encoding", UNICODE)
def test_wide_text_of_only_ascii_is_not_taken_for_utf8(encoding):
    assert to_utf8("{}".encode(encoding)) == b"{}"


@pytest.mark.parametrize("name", ["Mühle", "„Groß“", "Cœur", "VÝŠKOV ü", "Þórshöfn"])
@pytest.mark.parametrize("length", [0, 100_000])
def test_windows_1252_is_read_whatever_the_language_and_length(name, length):
    text = "x" * length + name
    assert decode_text(text.encode("cp1252")) == text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_stray_byte_in_a_marked_file_leaves_its_other_letters_alone(encoding):
    assert decode_text("Mühle".encode(encoding) + b"\xfc", "replace") == "Mühle\ufffd"


@pytest.mark.parametrize("encoding", UNICODE)
def test_the_second_character_of_unmarked_text_may_be_any_letter(encoding):
    assert decode_text("%Łódź".encode(encoding)) == "%Łódź"


def test_padding_after_gzip_data_is_passed_over_quickly():
    body = gzip.compress(b"ab") + bytes(MAX_BYTES - 100) + b"\r\n"
    began = time.process_time()
    assert unpack(body) == b"ab"
    assert time.process_time() - began < 3


def test_gzip_may_come_in_members_or_packed_twice():
    assert unpack(gzip.compress(b"ab") + gzip.compress(b"cd")) == b"abcd"
    assert unpack(gzip.compress(gzip.compress(b"ab"))) == b"ab"
    assert unpack(gzip.compress(b"") * 10_001 + gzip.compress(b"ab")) == b"ab"


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (gzip.compress(b"abc" * 99, mtime=0)[:-9], "cut short"),
        (gzip.compress(b"abc", mtime=0)[:-8] + bytes(8), "damaged"),
        (gzip.compress(b"abc", mtime=0) + b"more", "Other bytes follow"),
        (gzip.compress(gzip.compress(gzip.compress(b"a"))), "Pack it once"),
        (b"PK\x03\x04....", "zip archive"),
        (b"{\n\x81}", "line 2"),
        (b"\xef\xbb\xbf{\xfc}", "not UTF-8"),
        (TEXT.encode("utf-16")[:-1], "not UTF-16"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_text_is_refused_with_its_cause(body, cause):
    with pytest.raises(InputError, match=cause) as caught:
        decode_text(body)
    assert caught.value.status == 400


def test_the_size_limit_holds_packed_and_unpacked():
    member = gzip.compress(bytes(1 << 20))
    assert len(unpack(member * 64)) == MAX_BYTES
    for body in (bytes(MAX_BYTES + 1), member * 64 + gzip.compress(b"x")):
        with pytest.raises(InputError) as caught:
            unpack(body)
        assert caught.value.status == 413


def test_unpacking_stops_at_the_limit():
    gigabyte = gzip.compress(bytes(1 << 20)) * 1024
    tracemalloc.start()
    with pytest.raises(InputError, match="when unpacked"):
        unpack(gigabyte)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.5 * MAX_BYTES
