"""The SQLite file of a store: its format, its transactions, and its failures in plain words."""

import os
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from pompdsl.errors import PompError, UsageError
from pompdsl.host import any_length

FILE_NAME = "results.sqlite"
FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"POMP", "big")
LOCK_PATIENCE_SECONDS = 300.0

_SCHEMA = (
    """CREATE TABLE models (
        id INTEGER PRIMARY KEY, fingerprint TEXT NOT NULL UNIQUE,
        name TEXT NOT NULL, text TEXT NOT NULL, parameter_names TEXT NOT NULL)""",
    """CREATE TABLE seeds (
        model INTEGER NOT NULL REFERENCES models, method TEXT NOT NULL, seed INTEGER NOT NULL,
        PRIMARY KEY (model, method))""",
    """CREATE TABLE units (
        key BLOB NOT NULL PRIMARY KEY, model INTEGER NOT NULL REFERENCES models, method TEXT NOT NULL,
        checksum INTEGER NOT NULL, outcome BLOB NOT NULL)""",
    "CREATE TABLE layouts (id INTEGER PRIMARY KEY, names TEXT NOT NULL UNIQUE)",
    """CREATE TABLE evaluations (
        id INTEGER PRIMARY KEY, model INTEGER NOT NULL REFERENCES models, digest BLOB NOT NULL,
        layout INTEGER NOT NULL REFERENCES layouts, point BLOB NOT NULL, loglik REAL, se REAL,
        particles INTEGER NOT NULL, reps INTEGER NOT NULL, method TEXT NOT NULL, seed INTEGER,
        UNIQUE (model, digest))""",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)
_TABLES = {"models", "seeds", "units", "layouts", "evaluations"}

Result = TypeVar("Result")


class StoreError(PompError):
    """A store that cannot be read or written."""


class Database:
    """An open store. It keeps SQLite's rollback journal, since WAL does not work across a network."""

    def __init__(self, folder: str | os.PathLike[str], *, create: bool) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder) or "\0" in os.fspath(folder):
            raise UsageError(f"The store must be the path of a folder, not {folder!r}.")
        self.folder = Path(os.path.expanduser(folder))
        self.path = self.folder / FILE_NAME
        self.patience = LOCK_PATIENCE_SECONDS
        self._find(create)
        try:
            # SQLite's own wait for a lock is deaf to Ctrl-C, so it is short and `_transact` repeats it.
            # It gets a path, since it refuses the URI of a file on another host.
            file = any_length(self.path.absolute())
            self._connection = sqlite3.connect(file, timeout=0.1, isolation_level=None)
        except sqlite3.Error as error:
            raise self._explain(error) from error
        try:
            if not self.read(self._is_laid_out):
                if not create:
                    raise UsageError(f"The store in {self.folder} is empty.")
                self.write(self._lay_out)
            self._connection.execute("PRAGMA fullfsync = ON")  # on macOS plain fsync does not reach the disk
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._connection.close()

    def read(self, query: Callable[[sqlite3.Connection], Result]) -> Result:
        return self._transact("BEGIN", query)

    def write(self, change: Callable[[sqlite3.Connection], Result]) -> Result:
        """Make the change whole or not at all. It may be tried more than once."""
        return self._transact("BEGIN EXCLUSIVE", change)

    def damaged(self, detail: object) -> StoreError:
        return StoreError(
            f"{self.path} is damaged ({detail}). It has been left as it is: "
            "restore it from a backup, or use another folder for the store."
        )

    def _find(self, create: bool) -> None:
        try:
            folder = any_length(self.folder)
            if folder.exists() and not folder.is_dir():
                raise UsageError(f"A store is a folder, but {self.folder} is a file.")
            if create:
                folder.mkdir(parents=True, exist_ok=True)
            elif not (folder / FILE_NAME).exists():
                raise UsageError(f"There is no store in {self.folder}. Make one by running with --store.")
        except OSError as error:
            raise UsageError(f"Cannot use {self.folder} as a store: {error.strerror}.") from error

    def _transact(self, begin: str, action: Callable[[sqlite3.Connection], Result]) -> Result:
        started = time.monotonic()
        while True:
            try:
                self._connection.rollback()  # Ctrl-C may have cut the last transaction's own rollback short
                with self._connection:
                    self._connection.execute(begin)
                    return action(self._connection)
            except sqlite3.Error as error:
                if _code(error) != sqlite3.SQLITE_BUSY or time.monotonic() - started > self.patience:
                    raise self._explain(error) from error
                time.sleep(0.005)

    def _is_laid_out(self, connection: sqlite3.Connection) -> bool:
        """False for a new file. Anything but that or a sound store is refused."""
        (application,) = connection.execute("PRAGMA application_id").fetchone()
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        tables = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
        if not (application or version or tables):
            return False
        if application != APPLICATION_ID:
            raise self._foreign()
        if version > FORMAT_VERSION:
            raise StoreError(
                f"{self.path} has format version {version}, and this pompdsl reads up to version "
                f"{FORMAT_VERSION}. Upgrade pompdsl, or use another folder for the store."
            )
        if version < 1 or not tables >= _TABLES:
            raise self.damaged("part of its structure is missing")
        if connection.execute("PRAGMA quick_check(1)").fetchall() != [("ok",)]:
            raise self.damaged("it fails SQLite's integrity check")
        return True

    def _lay_out(self, connection: sqlite3.Connection) -> None:
        if not self._is_laid_out(connection):  # another command may have got there first
            for statement in _SCHEMA:
                connection.execute(statement)

    def _foreign(self) -> StoreError:
        return StoreError(
            f"{self.path} is not a pompdsl store, or is damaged beyond recognition. "
            "It has been left as it is: use another folder for the store."
        )

    def _explain(self, error: sqlite3.Error) -> StoreError:
        kept = "The work saved so far is kept, and the same command will resume from it."
        match _code(error):
            case sqlite3.SQLITE_NOTADB:
                return self._foreign()
            case sqlite3.SQLITE_CORRUPT:
                return self.damaged(error)
            case sqlite3.SQLITE_FULL:
                cause = f"the disk is full. {kept}"
            case sqlite3.SQLITE_IOERR:
                cause = f"{error}; the disk may be full, over its quota or disconnected. {kept}"
            case sqlite3.SQLITE_BUSY:
                cause = f"another program keeps it locked. {kept}"
            case sqlite3.SQLITE_READONLY | sqlite3.SQLITE_CANTOPEN | sqlite3.SQLITE_PERM:
                cause = f"{error}. Check the permissions of the folder and of {FILE_NAME}."
            case _:
                cause = f"{error}."
        return StoreError(f"Cannot use the store in {self.folder}: {cause}")


def _code(error: sqlite3.Error) -> int:
    """SQLite's primary result code."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
