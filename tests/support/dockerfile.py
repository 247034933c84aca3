"""What the Dockerfile says, for checks that have no builder. It needs only the standard library."""

import re
import shlex
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[2]


def instructions():
    """(stage, keyword, argument). The last stage has no name."""
    stage = ""
    for keyword, argument in re.findall(r"^([A-Z]+) (.*)", (ROOT / "Dockerfile").read_text().replace("\\\n", ""), re.M):
        if keyword == "FROM":
            stage = argument.partition(" AS ")[2]
        yield stage, keyword, argument


def copy(argument, folder):
    """Carries out a COPY in `folder`, from what .dockerignore lets through: nothing but the names that it excepts."""
    everything, *exceptions, caches = (ROOT / ".dockerignore").read_text().split()
    assert (everything, caches, {line[0] for line in exceptions}) == ("*", "**/__pycache__", {"!"})
    *sources, target = shlex.split(argument)
    (folder / target).mkdir(parents=True, exist_ok=True)
    for source in sources:
        assert f"!{Path(source).parts[0]}" in exceptions, f".dockerignore leaves out {source}"
        if (ROOT / source).is_dir():
            ignore = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / source, folder / target, ignore=ignore, dirs_exist_ok=True)
        else:
            shutil.copy(ROOT / source, folder / target)
