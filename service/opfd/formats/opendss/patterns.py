"""BatchEdit's regular expressions. A pattern is accepted only if its worst-case cost can be bounded in advance."""

import re
from collections.abc import Collection

from opfd.formats.opendss.syntax import ScriptError
from opfd.formats.opendss.work import Work
from opfd.wording import quoted

_LONGEST = 2000
_STEPS_A_NAME = 200  # the least that searching one name is charged
_CLASS = re.compile(r"\\[^\d]|\[\^?(?:\\.|[^\[\]\\&|~-]|-(?!-))++\]")
_UNBOUNDED = re.compile(r"[\\\[]|\)[*+{]|\(\?(?!:)")


def matching(pattern: str, names: Collection[str], work: Work) -> list[str]:
    """Return the names in which the pattern matches anywhere. Raises ScriptError if it is invalid or unsafe."""
    bare = _CLASS.sub("c", pattern[:_LONGEST])
    if len(pattern) > _LONGEST or _UNBOUNDED.search(bare):
        raise ScriptError(
            f"The pattern {quoted(pattern)} could take very long. "
            "Write it without repeated groups, look-arounds and back-references."
        )
    if "|" not in bare:  # A search does not need a leading or trailing `.*`.
        pattern, bare = (re.sub(r"^\.\*(?![?+])", "", text) for text in (pattern, bare))
        if pattern.endswith(".*") and bare.endswith(".*"):
            pattern, bare = pattern[:-2], bare[:-2]
    try:
        search = re.compile(pattern, re.IGNORECASE).search
    except (re.error, RecursionError, OverflowError):
        raise ScriptError(f"The pattern {quoted(pattern)} is not a valid regular expression.") from None
    # The start and each repeat may be tried at every length, and each alternative multiplies the number of tries.
    bare = bare.replace("(?:", "(")
    free = 1 + sum(map(bare.count, "*+{"))
    choices = 2 ** bare.count("?") * (1 + bare.count("|")) ** max(1, bare.count("("))
    steps = choices * sum((len(name) + 1) ** min(free, 40) for name in names) * (1 + len(bare) // 20)
    work.spend("steps to match BatchEdit's patterns", steps + _STEPS_A_NAME * (len(names) + 50 * len(bare)))
    return [name for name in names if search(name)]
