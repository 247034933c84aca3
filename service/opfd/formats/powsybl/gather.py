"""Packs a folder of CGMES profiles on the caller's own disk as a ZIP. The service never runs this."""

import io
import zipfile
from pathlib import Path

from opfd.formats.text.archives import Allowance
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_BYTES, TOO_MANY_BYTES

_SUFFIXES = (".xml", ".rdf", ".zip")


def profiles_in(folder: Path) -> list[Path]:
    """Return the XML and ZIP files of a folder, unless it has an OpenDSS script."""
    paths = sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    profiles = [path for path in paths if path.suffix.lower() in _SUFFIXES]
    return [] if not profiles or any(folder.rglob("*.[dD][sS][sS]")) else profiles


def gather_profiles(paths: list[Path]) -> bytes:
    """Return the files as a ZIP, which is the same for the same files. Raises OSError and InputError."""
    Allowance().spend(sum(path.stat().st_size for path in paths))
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for path in paths:
            member = zipfile.ZipInfo(path.name.encode(errors="replace").decode())
            archive.writestr(member, path.read_bytes(), zipfile.ZIP_DEFLATED, compresslevel=1)
    if packed.tell() > MAX_BYTES:
        raise InputError(413, f"{TOO_MANY_BYTES}.")
    return packed.getvalue()
