"""What each release left behind, in a folder named after its commit. `record.py` writes one."""

import gzip
import json
import math
from pathlib import Path

FOLDER = Path(__file__).parent / "released"
RELEASES = sorted(folder.name for folder in FOLDER.glob("*"))

KEEP_FOR_EVER = {"retention_days": 1e6}


def read(release, name):
    return gzip.decompress((FOLDER / release / f"{name}.gz").read_bytes())


def read_json(release, name):
    return json.loads(read(release, f"{name}.json"))


def load_store(release, url):
    """Fills an empty database with the release's store, and returns what the release answered about it."""
    kind = "sqlite" if url.startswith("sqlite") else "postgres"
    if kind == "sqlite":
        Path(url.removeprefix("sqlite:///")).write_bytes(read(release, kind))
    else:
        import psycopg

        with psycopg.connect(url) as connection:
            connection.execute(read(release, kind))
    return read_json(release, kind)


def write(release, name, content):
    (FOLDER / release).mkdir(parents=True, exist_ok=True)
    (FOLDER / release / f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))


def differences(got, want, where="", looser=1):
    """Lists where a new solve's answer differs from a released one by more than the solver's tolerance allows.

    The answer may have gained fields, and the wording of its messages may have changed. `looser` multiplies the
    tolerances.
    """
    if isinstance(want, dict):
        names = [name for name in want if name not in ("message", "detail")]
        return [one for name in names for one in differences(got.get(name), want[name], f"{where}/{name}", looser)]
    if isinstance(want, list) and isinstance(got, list) and len(got) == len(want):
        pairs = zip(got, want, strict=True)
        if where.endswith(("/binding", "/violations")):  # rows of equal rank come in any order
            pairs = zip(sorted(got, key=_limit_of), sorted(want, key=_limit_of), strict=True)
        return [one for at, pair in enumerate(pairs) for one in differences(*pair, f"{where}/{at}", looser)]
    if isinstance(want, float) and isinstance(got, float):
        least = 2e-5 if where.endswith(("_pu", "_kv")) else 2e-3
        is_same = math.isclose(got, want, rel_tol=1e-4 * looser, abs_tol=least * looser)
    else:
        is_same = got == want
    return [] if is_same else [f"{where}: {got} was {want}"]


def _limit_of(row):
    return row["table"], row["id"], row["limit"], row.get("period", 0)
