import re

import pytest
from data_support import COUNTED

from pompdsl.checks.driver import run_checks
from pompdsl.data.load import load_dataset
from pompdsl.language.diagnostics import ModelError
from pompdsl.language.frontend import resolve, source_from_text
from pompdsl.model.loading import resolve_with_files


@pytest.fixture
def load(tmp_path):
    """Loads `table`, saved as d.csv beside a model that has the given clauses and further statements."""

    def loading(table, clauses="by day", rest="cases ~ Poisson(1)", files=(), **given):
        for name, content in {"d.csv": table, **dict(files)}.items():
            if content is not None:
                (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        file = "" if table is None else '"d.csv"'
        statement = "" if clauses is None else f"data {file} {clauses}"
        return load_dataset(resolve(source_from_text(f"{statement}\n{rest}", tmp_path / "m.pomp")), **given)

    return loading


@pytest.fixture
def refusal(load):
    """The only diagnostic of a load that fails, as one line of text."""

    def refusing(*arguments, **options):
        with pytest.raises(ModelError) as caught:
            load(*arguments, **options)
        (found,) = caught.value.diagnostics
        return f"{found.code}: {found.message} | {found.hint}"

    return refusing


@pytest.fixture
def checked(tmp_path):
    """The dataset, or None if there is an error, and every diagnostic, without compiling anything."""

    def checking(table, clauses, rest=COUNTED, files=(), **given):
        for name, content in {"d.csv": table, **dict(files)}.items():
            (tmp_path / name).write_text(content, encoding="utf-8")
        source = source_from_text(f'data "d.csv" {clauses}\n{rest}', tmp_path / "m.pomp")
        try:
            model = resolve_with_files(source, **given)
            dataset = load_dataset(model, **given)
        except ModelError as problem:
            return None, problem.diagnostics
        return dataset, run_checks(model, dataset)

    return checking


@pytest.fixture
def clean(checked):
    """The dataset of a model that draws no diagnostic."""

    def reading(*arguments, **options):
        dataset, found = checked(*arguments, **options)
        assert [(each.code, each.message, each.hint) for each in found] == []
        return dataset

    return reading


@pytest.fixture
def doubted(checked):
    """The clauses in backticks in the hint of a model's only diagnostic, which has the given code."""

    def doubting(code, *arguments, **options):
        _, found = checked(*arguments, **options)
        assert [each.code for each in found] == [code], found
        return re.findall(r"`([^`]+)`", found[0].hint)

    return doubting
