"""Simulated tables in the shapes that publishers serve, whose likelihoods are known in closed form."""

import csv
import re
from pathlib import Path

import pytest

import pompdsl

FOLDER = Path(__file__).with_name("published")
with (FOLDER / "expected.csv").open(encoding="utf-8") as file:
    EXPECTED = {row["model"].removesuffix(".pomp"): float(row["loglik"]) for row in csv.DictReader(file)}


def text_of(name):
    return (FOLDER / f"{name}.pomp").read_text(encoding="utf-8")


def loglik(model):
    return pompdsl.pfilter(model, threads=1).loglik


@pytest.fixture(autouse=True)
def beside_the_files(monkeypatch):
    monkeypatch.chdir(FOLDER)


@pytest.mark.parametrize("name", EXPECTED)
def test_likelihood(name):
    model = pompdsl.compile(text_of(name))
    assert loglik(model) == pytest.approx(EXPECTED[name], abs=0.01)
    assert [found.code for found in model.warnings] == ["missing-denominator"] * (name == "denominator")


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("cumulative", "running-total"),
        ("date_number", "coded-times"),
        ("season_wraps", "coded-times"),
        ("week_as_month", "weeks-or-months"),
        ("week_number", "coded-times"),
        ("weekend_batch", "batched-reports"),
        ("zeros_left_out", "omitted-zeros"),
    ],
)
def test_the_clause_in_the_hint_gives_the_right_reading(name, code):
    (found,) = pompdsl.check(f"{name}_as_typed.pomp")
    assert found.code == code
    clause, *others = re.findall(r"`([^`]+)`", found.hint)
    text = text_of(f"{name}_as_typed")
    if clause.startswith("by "):
        since = re.search(r'since "[\d-]+"', text_of(name))[0]
        text = re.sub(r" by .*", f" {clause} {since}", text)
    elif clause.startswith("gaps "):
        text = text.replace(" by ", f" {clause} by ")
    else:
        runs_on = others[0] if others[0].startswith("since last") else ""
        text = text.replace("C = none -> X", f"C = none -> X {runs_on}") + clause
    model = pompdsl.compile(text)
    assert loglik(model) == pytest.approx(EXPECTED[name], abs=0.01) and not model.warnings


@pytest.mark.parametrize(
    ("name", "before", "clause", "fingerprint", "value"),
    [
        ("month_label", " since", " observed at start", "ab46f3493a1ee68ccaf1470ad95a0da1", -500.330995),
        ("week_label", " since", " observed at start", "9556ebbc483124bbdb5fe08da775c94b", -190.887163),
        ("denominator", "\nparam", " interpolated", "3f52a5f877808ea5f583e98455e4dd4b", -152.699430),
    ],
)
def test_the_first_releases_readings_can_be_had_but_are_other_models(
    name, before, clause, fingerprint, value
):
    """The fingerprints and likelihoods are that release's own."""
    old = pompdsl.compile(text_of(name).replace(before, clause + before))
    assert (old.fingerprint, loglik(old)) == (fingerprint, pytest.approx(value, abs=1e-4))
    assert pompdsl.compile(text_of(name)).fingerprint != fingerprint


def test_a_reading_that_was_right_keeps_its_fingerprint():
    assert pompdsl.compile(text_of("date_number")).fingerprint == "b855f62a1ee389446bf4bb57a986720a"
    unanchored = text_of("week_label").replace(' since "2019-09-30"', "").replace("start 0", "")
    assert pompdsl.compile(unanchored).fingerprint == "aef7d309d5dfe6bb613e109a5655b2d9"


def test_a_limit_is_part_of_the_fingerprint(tmp_path):
    wider = tmp_path / "wider.csv"
    wider.write_text(Path("suppressed.csv").read_text(encoding="utf-8").replace("<5", "<6"), encoding="utf-8")
    text = text_of("suppressed")
    assert pompdsl.compile(text).fingerprint != pompdsl.compile(text, wider).fingerprint
