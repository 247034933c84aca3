"""Opens a posted ZIP in memory, within the limits on its size."""

import io
import zipfile
import zlib

from opfd.schemas.problem import InputError

MOST_MEMBERS = 20_000
MOST_UNPACKED = 256 << 20

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError, OverflowError, IndexError)


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


class Allowance:
    """Counts the members and the bytes of one input. A ZIP shares it with the ZIPs that are inside it."""

    def __init__(self) -> None:
        self._members = self._bytes = 0

    def open(self, body: bytes) -> zipfile.ZipFile:
        """Open a ZIP without unpacking it. Raises InputError if it is damaged or too large."""
        self._members += body.count(b"PK\x01\x02")  # Counting the entries' signatures is quicker than reading them.
        if self._members > MOST_MEMBERS:
            raise InputError(413, f"The ZIP has more than {MOST_MEMBERS:,} members. Pack the grid's folder alone.")
        try:
            archive = zipfile.ZipFile(io.BytesIO(body))
        except _DAMAGE:
            raise InputError(400, "The ZIP is damaged or cut short. Pack it again, and send it as binary.") from None
        self.spend(sum(member.file_size for member in archive.infolist()))
        return archive

    def spend(self, size: int) -> None:
        """Count bytes that are unpacked. Raises InputError once they are too many."""
        self._bytes += size
        if self._bytes > MOST_UNPACKED:
            raise InputError(413, f"The ZIP is larger than {MOST_UNPACKED >> 20} MiB when unpacked.")


def read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str, most: int | None = None) -> bytes:
    """Return a member, or its first `most` bytes. `name` is quoted for messages. Raises InputError."""
    if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(400, f"In the ZIP, {name} has a password or is not packed with Deflate. Pack it again.")
    try:
        with archive.open(member) as file:
            return file.read(most or member.file_size + 1)
    except _DAMAGE:
        raise InputError(400, f"In the ZIP, {name} is damaged. Pack it again, and send it as binary.") from None
