"""A SQLite store is three files: the database, its write-ahead log and that log's index."""

import contextlib
import os
from pathlib import Path


class SqliteFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._inodes: dict[Path, int | None] = {}

    @property
    def companions(self) -> list[Path]:
        """The log and its index. They lie beside the file that a link leads to."""
        return [Path(os.path.realpath(self.path) + ending) for ending in ("-wal", "-shm")]

    def has_a_log(self) -> bool:
        return self.companions[0].exists()

    def make_way(self) -> None:
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)

    def note_as_open(self) -> None:
        self._inodes = {path: _inode(path) for path in (self.path, *self.companions)}

    def note_as_closed(self) -> None:
        self._inodes = {}

    def is_replaced(self) -> bool:
        """SQLite would go on writing to a deleted file, and all of it would be lost at the next start."""
        noted = self._inodes.get(self.path)
        return noted is not None and noted != _inode(self.path)

    def forget(self) -> None:
        """Deletes the replaced file's log, which SQLite would apply to the new one."""
        for path in self.companions:
            if self._inodes.get(path) == _inode(path):
                path.unlink(missing_ok=True)
        self.note_as_closed()

    def exchange(self, new: Path, aside: Path) -> bool:
        """Puts `new` in this file's place, and this one `aside`. False if another process has it open."""
        import fcntl

        path, status = self.path.resolve(), self.path.stat()
        new.chmod(status.st_mode)
        with contextlib.suppress(PermissionError):
            os.chown(new, status.st_uid, status.st_gid)
        with path.open("r+b") as file:
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # each connection holds a shared lock on a part
            except OSError:
                return False
            os.link(path, aside)  # so that the place is never empty
            for companion, moved in zip(self.companions, SqliteFile(aside).companions, strict=True):
                with contextlib.suppress(FileNotFoundError):
                    companion.rename(moved)
            new.replace(path)
        return True

    def share_mode(self) -> None:
        """SQLite gives the companions of a read-only file its mode, and they keep it when the file's changes."""
        for path in self.companions:
            with contextlib.suppress(OSError):
                if os.access(self.path, os.W_OK) and not os.access(path, os.W_OK):
                    path.chmod(self.path.stat().st_mode)


def _inode(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except FileNotFoundError:
        return None
