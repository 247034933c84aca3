"""Handles the three files of a SQLite database: the main file, its write-ahead log and that log's index."""

import contextlib
import os
from pathlib import Path


class SqliteFile:
    """A SQLite database on disk. It remembers its files' inodes, to notice when they are deleted or replaced."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._inodes: dict[Path, int | None] = {}

    @property
    def companions(self) -> list[Path]:
        """The paths of the write-ahead log and its index. For a symbolic link, they are beside the link's target."""
        return [Path(os.path.realpath(self.path) + ending) for ending in ("-wal", "-shm")]

    def has_a_log(self) -> bool:
        return self.companions[0].exists()

    def make_way(self) -> None:
        """Create the folder for the database."""
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)

    def note_as_open(self) -> None:
        self._inodes = {path: _inode(path) for path in (self.path, *self.companions)}

    def note_as_closed(self) -> None:
        self._inodes = {}

    def is_replaced(self) -> bool:
        """Tell whether the file has been deleted or replaced since it was opened.

        SQLite would keep writing to the deleted file, and all those writes would be lost at the next start.
        """
        noted = self._inodes.get(self.path)
        return noted is not None and noted != _inode(self.path)

    def forget(self) -> None:
        """Delete the replaced file's write-ahead log and its index, which SQLite would apply to the new file."""
        for path in self.companions:
            if self._inodes.get(path) == _inode(path):
                path.unlink(missing_ok=True)
        self.note_as_closed()

    def exchange(self, new: Path, aside: Path) -> bool:
        """Move this file to `aside` and put `new` in its place. Returns False if another process has the file open."""
        import fcntl

        path, status = self.path.resolve(), self.path.stat()
        new.chmod(status.st_mode)
        with contextlib.suppress(PermissionError):
            os.chown(new, status.st_uid, status.st_gid)
        with path.open("r+b") as file:
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # each connection holds a shared lock on a byte range
            except OSError:
                return False
            os.link(path, aside)  # a hard link, so that a file exists at `path` at every moment
            for companion, moved in zip(self.companions, SqliteFile(aside).companions, strict=True):
                with contextlib.suppress(FileNotFoundError):
                    companion.rename(moved)
            new.replace(path)
        return True

    def share_mode(self) -> None:
        """Give the write-ahead log and its index the main file's permissions, if only that file is writable.

        SQLite creates them read-only for a read-only database, and they stay so when the main file is made writable.
        """
        for path in self.companions:
            with contextlib.suppress(OSError):
                if os.access(self.path, os.W_OK) and not os.access(path, os.W_OK):
                    path.chmod(self.path.stat().st_mode)


def _inode(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except FileNotFoundError:
        return None
