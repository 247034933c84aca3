"""Converts text to UTF-8 from the code page that its sender names."""

import re
from contextlib import suppress
from encodings import aliases, normalize_encoding

from opfd.formats.text.encodings import decode, is_binary, is_unicode
from opfd.formats.text.packing import unpack
from opfd.schemas.problem import InputError
from opfd.wording import quoted

_TOLD_FROM_THE_BYTES = re.compile(r"utf_(8|16|32)(_[lb]e)?|ascii|latin_1|cp1252")
# Only these are accepted, because some of Python's codecs are not character sets and do not run in linear time.
_CODE_PAGES = re.compile(r"cp\d{3,4}|iso8859_\d\d?|koi8_[ru]|mac_roman|gbk|gb18030|big5|euc_jp|tis_620")
_AS_WINDOWS_WRITES_THEM = {
    "shift_jis": "cp932",
    "windows_31j": "cp932",
    "gb2312": "gbk",
    "euc_kr": "cp949",
    "windows_874": "cp874",
}


def codec_for(charset: str) -> str | None:
    """Return the name of Python's codec for a charset, or None if the readers detect that charset by themselves."""
    name = normalize_encoding(charset[:40].lower())
    name = aliases.aliases.get(name, name)
    return None if _TOLD_FROM_THE_BYTES.fullmatch(name) else _AS_WINDOWS_WRITES_THEM.get(name, name)


def recoded(body: bytes, codec: str) -> bytes:
    """Convert a body from the code page that its sender names to UTF-8. Raises InputError.

    A body that is Unicode already stays as it is, because many clients name a charset without their user knowing.
    """
    data = unpack(body)
    if is_binary(data) or is_unicode(data):
        return body
    if _CODE_PAGES.fullmatch(codec):
        with suppress(LookupError):
            return decode(data, codec).encode()
    raise InputError(415, f"The charset {quoted(codec)} is not one that opfd reads. Send the input as UTF-8.")
