"""The store of results: finished tasks, seeds, and every likelihood evaluated."""

import hashlib
import json
import math
import os
import sqlite3
import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby, repeat
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.runs.database import Database, StoreError
from pompdsl.runs.encoding import decode, encode
from pompdsl.runs.evaluations import Evaluation, Evaluations, Recordable, as_columns
from pompdsl.runs.seeds import choose_seed
from pompdsl.runs.tasks import Outcome, RunnableModel

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Store", "StoreError", "StoredModel", "read_evaluations", "read_models"]

Folder = str | os.PathLike[str]

_FIELDS = ("loglik", "se", "particles", "reps", "method", "seed")
_BEST_FIRST = "particles > 0 AND se IS NULL, loglik - 2 * coalesce(se, 0) DESC, digest"
_KEYS_PER_QUERY = 500


class Store:
    """The part of a store that belongs to one model and its data, open for one method."""

    def __init__(self, folder: Folder, model: RunnableModel, method: str, seed: int | None) -> None:
        self.database = Database(folder, create=True)
        self._method = method
        try:
            self._model, self.seed = self.database.write(lambda db: self._enrol(db, model, seed))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.database.close()

    def _enrol(self, db: sqlite3.Connection, model: RunnableModel, seed: int | None) -> tuple[int, int]:
        db.execute(
            """INSERT INTO models (fingerprint, name, text, parameter_names) VALUES (?, ?, ?, ?)
            ON CONFLICT (fingerprint) DO UPDATE
            SET name = excluded.name, text = excluded.text, parameter_names = excluded.parameter_names""",
            (model.fingerprint, _valid(model.name), _valid(model.text), json.dumps(model.parameter_names)),
        )
        (number,) = db.execute("SELECT id FROM models WHERE fingerprint = ?", (model.fingerprint,)).fetchone()
        owner = (number, self._method)
        stored = db.execute("SELECT seed FROM seeds WHERE model = ? AND method = ?", owner).fetchone()
        if stored and seed in (None, stored[0]):
            return number, stored[0]
        seed = choose_seed(seed)
        db.execute("INSERT OR REPLACE INTO seeds VALUES (?, ?, ?)", (*owner, seed))
        return number, seed

    def load(self, keys: Sequence[bytes]) -> dict[int, Outcome]:
        """The outcomes that are already here, by position in `keys`."""

        def fetch(db: sqlite3.Connection) -> list[tuple[bytes, int, bytes]]:
            rows = []
            for start in range(0, len(keys), _KEYS_PER_QUERY):
                some = keys[start : start + _KEYS_PER_QUERY]
                query = f"SELECT key, checksum, outcome FROM units WHERE key IN ({_slots(some)})"
                rows += db.execute(query, some).fetchall()
            return rows

        found = {}
        for key, checksum, encoded in self.database.read(fetch):
            if not isinstance(encoded, bytes) or zlib.crc32(encoded) != checksum:
                raise self.database.damaged("a saved result fails its checksum")
            found[key] = encoded
        return {index: decode(found[key]) for index, key in enumerate(keys) if key in found}

    def save(self, tasks: Iterable[tuple[bytes, Outcome]], evaluations: Recordable) -> None:
        """Save all in one transaction. Whatever is here already stays as it is."""
        encoded = [(key, encode(outcome)) for key, outcome in tasks]
        task_rows = [(key, self._model, self._method, zlib.crc32(blob), blob) for key, blob in encoded]
        tables = [(json.dumps(list(table.params)), _rows(table)) for table in as_columns(evaluations)]

        def insert(db: sqlite3.Connection) -> None:
            db.executemany("INSERT OR IGNORE INTO units VALUES (?, ?, ?, ?, ?)", task_rows)
            for names, rows in tables:
                db.execute("INSERT OR IGNORE INTO layouts (names) VALUES (?)", (names,))
                (layout,) = db.execute("SELECT id FROM layouts WHERE names = ?", (names,)).fetchone()
                db.executemany(
                    f"""INSERT OR IGNORE INTO evaluations (model, layout, digest, point, {", ".join(_FIELDS)})
                    VALUES (?, ?, ?, ?, {_slots(_FIELDS)})""",
                    ((self._model, layout, *row) for row in rows),
                )

        if task_rows or tables:
            self.database.write(insert)

    def seed_of(self, method: str) -> int | None:
        query = "SELECT seed FROM seeds WHERE model = ? AND method = ?"
        found = self.database.read(lambda db: db.execute(query, (self._model, method)).fetchone())
        return found[0] if found else None

    def best(self, matching: Mapping[str, float], excluding: Collection[str]) -> Evaluation | None:
        return self.database.read(lambda db: _best(db, self._model, matching, excluding))


@dataclass(frozen=True)
class StoredModel:
    """A model with its data, as a store knows it. The name and text are those of its latest run."""

    fingerprint: str
    name: str
    text: str
    parameter_names: tuple[str, ...]
    seeds: dict[str, int]  # by method
    units: int
    evaluations: int
    best: Evaluation | None


def read_models(folder: Folder) -> list[StoredModel]:
    """The models in a store, oldest first."""

    def fetch(db: sqlite3.Connection) -> list[StoredModel]:
        models = db.execute("SELECT id, fingerprint, name, text, parameter_names FROM models ORDER BY id")
        return [
            StoredModel(
                fingerprint,
                name,
                text,
                tuple(json.loads(names)),
                dict(db.execute("SELECT method, seed FROM seeds WHERE model = ?", (number,))),
                db.execute("SELECT count(*) FROM units WHERE model = ?", (number,)).fetchone()[0],
                db.execute("SELECT count(*) FROM evaluations WHERE model = ?", (number,)).fetchone()[0],
                _best(db, number, {}, ()),
            )
            for number, fingerprint, name, text, names in models.fetchall()
        ]

    with closing(Database(folder, create=False)) as database:
        return database.read(fetch)


def read_evaluations(folder: Folder, fingerprint: str | None = None) -> "pd.DataFrame":
    """Every evaluation, or those of one model: model by model, best first.

    `attrs["parameters"]` maps each constant and parameter to its column, which is its own name unless a
    fixed column has that name; then it is `params.NAME`.
    """
    import pandas as pd

    query = f"""SELECT layout, point, name, fingerprint, {", ".join(_FIELDS)}
        FROM evaluations JOIN models ON models.id = model WHERE :only IS NULL OR fingerprint = :only
        ORDER BY model, loglik IS NULL OR loglik < -1e308, {_BEST_FIRST}"""
    with closing(Database(folder, create=False)) as database:
        layouts, rows = database.read(
            lambda db: (_layouts(db), db.execute(query, {"only": fingerprint}).fetchall())
        )

    types: dict[str, Any] = {"model": str, "fingerprint": str}
    types |= zip(_FIELDS, (float, float, "int64", "int64", str, "Int64"), strict=True)
    fixed = {
        name: pd.Series([row[position] for row in rows], dtype=dtype)
        for position, (name, dtype) in enumerate(types.items(), start=2)
    }
    values: dict[str, np.ndarray] = {}
    for layout, group in groupby(sorted(range(len(rows)), key=lambda i: rows[i][0]), lambda i: rows[i][0]):
        where, names = list(group), layouts[layout]
        points = np.frombuffer(b"".join(rows[i][1] for i in where), "<f8").reshape(len(where), len(names))
        for name, column in zip(names, points.T, strict=True):
            values.setdefault(name, np.full(len(rows), np.nan))[where] = column
    columns = {name: f"params.{name}" if name in fixed else name for name in values}
    frame = pd.DataFrame(fixed | {columns[name]: column for name, column in values.items()})
    frame.attrs["parameters"] = columns
    return frame


def _best(
    db: sqlite3.Connection, model: int, matching: Mapping[str, float], excluding: Collection[str]
) -> Evaluation | None:
    layouts = _layouts(db)
    query = f"""SELECT layout, point, {", ".join(_FIELDS)} FROM evaluations
        WHERE model = ? AND abs(loglik) < 1e308 AND method NOT IN ({_slots(excluding)})
        ORDER BY {_BEST_FIRST}"""
    with closing(db.execute(query, (model, *excluding))) as rows:
        for layout, point, *fields in rows:
            params = dict(zip(layouts[layout], np.frombuffer(point, "<f8").tolist(), strict=True))
            # A fixed value that has been to the estimation scale and back may differ in its last digits.
            if all(math.isclose(params.get(n, math.nan), v, rel_tol=1e-12) for n, v in matching.items()):
                return Evaluation(params, *fields)
    return None


def _rows(table: Evaluations) -> list[tuple[Any, ...]]:
    """Each evaluation as (digest, point, *_FIELDS). SQLite stores NaN as NULL."""
    points = table.points()

    def column(values: Any, dtype: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, dtype), len(points))

    loglik, se = column(table.loglik, "<f8"), column(table.se, "<f8")
    se = np.where(np.isfinite(se), se, np.nan)
    particles, reps = column(table.particles, "<i8"), column(table.reps, "<i8")
    seeds = [None if seed is None else int(seed) for seed in column(table.seed, object)]

    names = list(table.params)
    by_name = sorted(range(len(names)), key=names.__getitem__)
    reals = np.column_stack([points[:, by_name], loglik, se])
    reals = np.where(np.isnan(reals), np.nan, reals).astype("<f8")  # NaN has many bit patterns
    wholes = np.column_stack([particles, reps, column([-1 if s is None else s for s in seeds], "<i8")])
    prefix = json.dumps([table.method, sorted(names)]).encode("ascii")
    digests = [
        hashlib.blake2b(prefix + real.tobytes() + whole.tobytes(), digest_size=16).digest()
        for real, whole in zip(reals, wholes, strict=True)
    ]
    numbers = [values.tolist() for values in (loglik, se, particles, reps)]
    return list(zip(digests, map(np.ndarray.tobytes, points), *numbers, repeat(table.method), seeds))


def _layouts(db: sqlite3.Connection) -> dict[int, list[str]]:
    return {number: json.loads(names) for number, names in db.execute("SELECT id, names FROM layouts")}


def _slots(values: Collection[object]) -> str:
    return ", ".join("?" * len(values))


def _valid(text: str) -> str:
    """A file's name need not be valid Unicode, but SQLite's text must be."""
    return text.encode("utf-8", "replace").decode()
