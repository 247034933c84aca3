"""Text in the code page that its sender names, to UTF-8."""

import re
from encodings import aliases, normalize_encoding

from opfd.formats.text.encodings import is_binary, not_text_in, wide_or_marked_encoding
from opfd.formats.text.packing import unpack
from opfd.schemas.problem import InputError
from opfd.wording import quoted

_TOLD_FROM_THE_BYTES = re.compile(r"utf_(8|16|32)(_[lb]e)?|ascii|latin_1|cp1252")
# Python's codecs include some that are no character set, and whose work is not linear.
_CODE_PAGES = re.compile(r"cp\d{3,4}|iso8859_\d\d?|koi8_[ru]|mac_roman|gbk|gb18030|big5|euc_jp|tis_620")
_AS_WINDOWS_WRITES_THEM = {
    "shift_jis": "cp932",
    "windows_31j": "cp932",
    "gb2312": "gbk",
    "euc_kr": "cp949",
    "windows_874": "cp874",
}


def codec_for(charset: str) -> str | None:
    """Python's name for it. None if the readers need not be told."""
    name = normalize_encoding(charset[:40].lower())
    name = aliases.aliases.get(name, name)
    return None if _TOLD_FROM_THE_BYTES.fullmatch(name) else _AS_WINDOWS_WRITES_THEM.get(name, name)


def recoded(body: bytes, codec: str) -> bytes:
    """A byte-order mark or valid UTF-8 outweighs the name, which clients send unseen. Raises InputError."""
    data = unpack(body)
    if is_binary(data) or wide_or_marked_encoding(data) or _is_utf8(data):
        return body
    try:
        if _CODE_PAGES.fullmatch(codec):
            return data.decode(codec).encode()
    except UnicodeDecodeError as error:
        raise not_text_in(codec, data, error) from None
    except LookupError:
        pass
    raise InputError(415, f"The charset {quoted(codec)} is not one that opfd reads. Send the input as UTF-8.")


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True
