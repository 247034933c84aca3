"""What each release left behind, in a folder named after its commit. `record.py` writes one."""

import gzip
import json
from pathlib import Path

FOLDER = Path(__file__).parent / "released"
RELEASES = sorted(folder.name for folder in FOLDER.glob("*"))

KEEP_FOR_EVER = {"retention_days": 1e6}


def read(release, name):
    return gzip.decompress((FOLDER / release / f"{name}.gz").read_bytes())


def read_json(release, name):
    return json.loads(read(release, f"{name}.json"))


def write(release, name, content):
    (FOLDER / release).mkdir(parents=True, exist_ok=True)
    (FOLDER / release / f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))
