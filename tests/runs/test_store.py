import os
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from runs.standins import Fussy, Model, evaluation_of, expected, fail, logliks, search, starts

from pompdsl.errors import UsageError
from pompdsl.runs import database
from pompdsl.runs.runner import Evaluation, Evaluations, Runner
from pompdsl.runs.store import Store, StoredModel, StoreError, read_evaluations, read_models


@pytest.fixture
def store(tmp_path):
    return tmp_path / ("my runs #1" + "?" * (os.name == "posix")) / "β"


def fit(model, store, count, seed=1, **options):
    with Runner(model, "fit", seed=seed, store=store) as runner:
        return runner.map(search, starts(runner.seed, count), record=evaluation_of, **options)


def sql(store, statement):
    with closing(sqlite3.connect(store / "results.sqlite")) as connection, connection:
        connection.execute(statement)


def test_only_new_units_run(store, tmp_path):
    model = Model(log=str(tmp_path))
    first = fit(model, store, 3)
    more = fit(replace(model, text="# a comment"), store, 5, seed=None)
    assert repr(more[:3]) == repr(first) and logliks(more) == expected(1, 5)
    assert sorted(model.notes("started")) == [0, 1, 2, 3, 4]
    fit(model, store, 1, seed=2)
    fit(replace(model, fingerprint="f2"), store, 1)
    assert model.notes("started")[5:] == [0, 0]


def test_seeds_belong_to_a_model_and_a_method(store):
    def seed(model="f1", method="fit", given=None):
        with Runner(Model(model), method, seed=given, store=store) as runner:
            return runner.seed

    assert seed() == seed()
    assert seed(given=2**63 - 1) == seed() == 2**63 - 1
    assert seed(model="f2") < 2**31 and seed(method="sweep") < 2**31


def test_units_of_another_model_and_units_not_kept(store):
    with Runner(Model(), "fit", store=store) as runner:
        for name in ("f1", "f2"):
            assert runner.map(search, starts(1, 1), system=Model(name))[0]["pair"] == (0, [name])
        runner.map(search, starts(2, 3), keep=False, record=evaluation_of)
        with pytest.raises(UsageError, match="module-level"):
            runner.map(lambda model, task, control: task, [{}])
    assert [(model.units, model.evaluations) for model in read_models(store)] == [(2, 3)]


def test_an_error_keeps_the_finished_units(store):
    with pytest.raises(Fussy), Runner(Model(), "fit", threads=1, store=store) as runner:
        runner.map(fail, [{"index": index, "fail": index == 3} for index in range(6)])
    assert read_models(store)[0].units == 3


def test_a_unit_and_its_evaluations_are_saved_together(store):
    unsavable = Evaluation({"a": 1}, -1, None, 0, 1, "fit", 1)
    with Runner(Model(), "fit", store=store) as runner:
        sql(store, "CREATE TRIGGER no BEFORE INSERT ON evaluations BEGIN SELECT raise(ABORT, 'no'); END")
        with pytest.raises(StoreError):
            runner.map(search, starts(1, 1), record=lambda task, outcome: [unsavable])
    assert read_models(store)[0].units == 0


def test_the_best_point_is_not_the_luckiest(store):
    def point(a, loglik, se, particles=100, n=763.0, method="fit"):
        return Evaluation({"a": a, "N": n}, loglik, se, particles, 1 if se is None else 5, method, 1)

    lucky, noisy, solid = point(1, -60, None), point(2, -70, 4), point(3, -73, 0.1)
    exact, elsewhere = point(4, -73.1, None, 0, method="profile"), point(5, -10, 0.1, n=50)
    with Runner(Model(), "fit", store=store) as runner:
        runner.record([point(6, -np.inf, None, 0), point(7, np.nan, 0.1), point(8, np.inf, 0.1)])
        assert runner.best() is None
        for better in (lucky, noisy, solid, exact, elsewhere):
            runner.record([better, point(9, -61, np.nan)])
            assert runner.best() == better
        assert runner.best(matching={"N": 763}) == exact
        assert runner.best(matching={"N": 763}, excluding=["profile"]) == solid
        assert runner.best(matching={"N": 1}) is runner.best(matching={"unknown": 1}) is None
    with Runner(Model("f2"), "fit", store=store) as runner:
        assert runner.best() is None


def test_recording_is_idempotent_in_either_form(store):
    a = np.linspace(0, 1, 5000)
    with Runner(Model(), "sweep", store=store) as runner:
        runner.record(Evaluations({"a": a, "N": 7}, -a, None, 0, 1, "sweep", 3))
        runner.record(Evaluation({"N": 7.0, "a": x}, -x, np.nan, 0, 1, "sweep", np.int64(3)) for x in a)
        runner.record([])
    frame = read_evaluations(store)
    np.testing.assert_array_equal(frame[["a", "loglik", "N"]], np.column_stack([a, -a, np.full(5000, 7)]))


def test_reading_never_creates_a_store(tmp_path):
    for read in (read_models, read_evaluations):
        for folder in (tmp_path, tmp_path / "missing"):
            with pytest.raises(UsageError, match="no store"):
                read(folder)
    assert os.listdir(tmp_path) == []


def test_a_store_with_no_evaluations_reads_as_an_empty_table(store):
    fit(Model(), store, 0)
    assert read_evaluations(store).shape == (0, 8)


def newer(path):
    sql(path.parent, "PRAGMA user_version = 2")


def foreign(path):
    path.unlink()
    sql(path.parent, "CREATE TABLE addresses (street)")


def text(path):
    path.write_text("day,cases\n" * 100)


def truncated(path):
    os.truncate(path, path.stat().st_size // 2)


def overwritten(path):
    path.write_bytes(path.read_bytes()[:-4096] + b"\xff" * 4096)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (newer, "format version 2"),
        (foreign, "not a pompdsl store"),
        (text, "not a pompdsl store"),
        (truncated, "is damaged"),
        (overwritten, "is damaged"),
    ],
)
def test_other_files_are_refused_untouched(store, spoil, cause):
    fit(Model(), store, 3)
    path = store / "results.sqlite"
    spoil(path)
    before = path.read_bytes()
    for use in (read_models, read_evaluations, lambda store: fit(Model(), store, 4)):
        with pytest.raises(StoreError, match=cause):
            use(store)
    assert path.read_bytes() == before and os.listdir(store) == [path.name]


def test_a_flipped_bit_in_a_result_is_noticed(store):
    draws = fit(Model(), store, 1)[0]["draws"].tobytes()
    path = store / "results.sqlite"
    path.write_bytes(path.read_bytes().replace(draws, bytes([draws[0] ^ 1]) + draws[1:]))
    with pytest.raises(StoreError, match="checksum"):
        fit(Model(), store, 1)


def test_a_lock_that_never_lifts_is_explained(store, monkeypatch):
    fit(Model(), store, 1)
    monkeypatch.setattr(database, "LOCK_PATIENCE_SECONDS", 0.1)
    with closing(sqlite3.connect(store / "results.sqlite")) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(StoreError, match="keeps it locked"):
            fit(Model(), store, 2)


def test_two_models_are_listed_and_exported(store):
    best = Evaluation({"N": 763.0, "β": 2.5}, -74.25, 0.125, 2000, 10, "fit", 2**62 + 1)
    exact = Evaluation({"se": 0.5}, -3.0, None, 0, 1, "sweep", None)
    flu, line = Model("f1", "flu", "param β = 2\n", ("β",)), Model("f2", "line", "param se = 1\n", ("se",))
    with closing(Store(store, flu, "fit", 11)) as opened:
        opened.save([(bytes(32), {})], best)
    with Runner(flu, "profile", seed=12, store=store) as runner:
        for beta, loglik in ((0.0, -np.inf), (3.0, -70.0)):
            runner.record(Evaluation({"N": 763.0, "β": beta}, loglik, None, 100, 1, "profile", seed=12))
    with Runner(line, "sweep", seed=13, store=store) as runner:
        runner.record(exact)
    assert read_models(store) == [
        StoredModel("f1", "flu", "param β = 2\n", ("β",), {"fit": 11, "profile": 12}, 1, 3, best),
        StoredModel("f2", "line", "param se = 1\n", ("se",), {"sweep": 13}, 0, 1, exact),
    ]
    frame = read_evaluations(store)
    assert frame.to_csv(index=False).splitlines() == [
        "model,fingerprint,loglik,se,particles,reps,method,seed,N,β,params.se",
        "flu,f1,-74.25,0.125,2000,10,fit,4611686018427387905,763.0,2.5,",
        "flu,f1,-70.0,,100,1,profile,12,763.0,3.0,",
        "flu,f1,-inf,,100,1,profile,12,763.0,0.0,",
        "line,f2,-3.0,,0,1,sweep,,,,0.5",
    ]
    assert frame.attrs["parameters"] == {"N": "N", "β": "β", "se": "params.se"}
    assert list(read_evaluations(store, "f2").columns[8:]) == ["params.se"]
