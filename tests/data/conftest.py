import pytest

from pompdsl.data.load import load_dataset
from pompdsl.language.diagnostics import ModelError
from pompdsl.language.frontend import resolve, source_from_text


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
