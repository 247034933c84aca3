"""Which files a script names, and which script of a bundle is the one to start from."""

import posixpath
import re
from collections.abc import Iterator

from opfd.formats.opendss.bundle import Bundle
from opfd.formats.opendss.commands import COMMANDS
from opfd.formats.opendss.file_names import is_absolute, joined, text_of
from opfd.formats.opendss.syntax import ScriptError, pairs_of, statements
from opfd.formats.opendss.work import Work
from opfd.schemas.problem import InputError
from opfd.wording import name_some, quoted

SCRIPT_SUFFIXES = (".dss", ".txt")
NAMES_A_SCRIPT = ("redirect", "compile")

_SCRIPT = re.compile(
    r"""(?<![^\r\n])[ \t]*+(?:new[ \t]++(?:object[ \t]*+=[ \t]*+)?["']?\w++\.|(?:redirect|compile)[ \t]++[^\s=])""",
    re.IGNORECASE,
)
_NAMING = re.compile(r"\n[ \t]*+(?:red|com?|cd|bus|lat)", re.IGNORECASE)  # A search is quicker for \n than for ^.
_NEW_CIRCUIT = re.compile(r"""(?<![^\r\n])[ \t]*+new[ \t]++(?:\w++[ \t]*+=[ \t]*+)?["']?circuit\.""", re.IGNORECASE)


def is_script(head: str) -> bool:
    """Tell whether the beginning of a file looks like an OpenDSS script."""
    return not head.lstrip().startswith(("{", "[", "<")) and bool(_SCRIPT.search(head))


def _may_name_files(text: str) -> bool:
    return bool(_NAMING.search("\n" + text.replace("\r", "\n")))


def named_files(text: str) -> Iterator[tuple[str, str]]:
    """Yield each command that names a script or a file of coordinates, with the path.

    The path is absolute, or relative to the script's own folder.
    """
    if not _may_name_files(text):
        return
    folders = ["", ""]  # the current folder if an absolute CD is ignored, and if it is followed
    for _, line in statements(text):
        try:
            pairs = pairs_of(line) if _NAMING.match(f"\n{line}") else []
        except ScriptError:  # Running the script reports the error.
            continue
        if len(pairs) < 2 or pairs[0][0]:
            continue
        command = COMMANDS.by_word.get(pairs[0][1].lower(), "")
        paths = [joined(folder, pairs[1][1]) for folder in folders]
        if command in (*NAMES_A_SCRIPT, "buscoords", "latlongcoords"):
            yield from ((command, path) for path in dict.fromkeys(paths))
        if command == "compile":
            folders = [posixpath.dirname(path)[:1000] for path in paths]
        elif command == "cd":
            folders = [folders[0] if is_absolute(paths[0]) else paths[0][:1000], paths[1][:1000]]


def choose_master(bundle: Bundle, wanted: str | None) -> str:
    """Return the key of the script to start from: the `wanted` one, or else the only candidate. Raises InputError."""
    if not bundle.is_archive:
        return bundle.keys[0]
    if wanted:
        key = bundle.key(wanted)
        found = [key] if key in bundle.keys else [other for other in bundle.keys if other.endswith(f"/{key}")]
        if len(found) == 1:
            return found[0]
        could_be = name_some([bundle.name(key) for key in found or _masters(bundle)])
        fault = "is in the ZIP several times" if found else "is not in the ZIP"
        raise InputError(422, f"The master {quoted(wanted)} {fault}. It could be {could_be}.")
    found = _masters(bundle)
    if len(found) > 1:
        could_be = name_some([bundle.name(key) for key in found])
        raise InputError(422, f"Several scripts could be the master: {could_be}. Name one with the option master.")
    return found[0]


def _masters(bundle: Bundle) -> list[str]:
    """Return the scripts that define a circuit, directly or through others, and that no other script calls."""
    named_by: dict[str, set[str]] = {}
    calling: dict[str, None] = {}
    leading, work = [], Work()
    scripts = [key for key in bundle.keys if key.endswith(SCRIPT_SUFFIXES)]
    seen = set(scripts)
    for key in scripts:
        text = text_of(bundle.data(key))
        lowered = text.lower()
        if "circuit." in lowered and _NEW_CIRCUIT.search(text):
            leading.append(key)
        if "red" not in lowered and "co" not in lowered:  # a quick way past long columns of numbers
            continue
        if not _may_name_files(text):
            continue
        work.read(key, text)
        for command, path in named_files(text):
            work.spend("look-ups of files", 1)
            if command not in NAMES_A_SCRIPT:
                continue
            calling[key] = None
            if (other := bundle.find(path, posixpath.dirname(key))) and other != key:
                named_by.setdefault(other, set()).add(key)
                scripts += {other} - seen
                seen.add(other)
    if not (leading := leading or list(calling)):  # the circuit may be in a file that is missing
        raise InputError(400, "The input is a zip archive or a spreadsheet, and no script in it has `New Circuit`.")
    seen = set(leading)
    for key in leading:
        leading += (callers := named_by.get(key, set()) - seen)
        seen |= callers
    return sorted([key for key in leading if key not in named_by] or leading)
