import pytest
from language_support import errors, meaning, model

from pompdsl.errors import UsageError
from pompdsl.language.diagnostics import ModelError
from pompdsl.language.frontend import read_source, resolve

TEXT = '# Décès à Liège\ndata "décès.csv" by día\nparam taux_é = 1\ny ~ Poisson(taux_é)\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    path = tmp_path / "a model.pomp"
    path.write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_source(path).text == TEXT


@pytest.mark.parametrize(
    ("encoding", "comment", "column"),
    [
        ("cp1251", "Число заболевших гриппом в школе по дням", "случаи"),
        ("cp1253", "Ο αριθμός των κρουσμάτων γρίπης στο σχολείο", "κρούσματα"),
        ("cp932", "学校でのインフルエンザの患者数です", "患者"),
    ],
)
def test_other_code_pages(tmp_path, encoding, comment, column):
    path = tmp_path / "model.pomp"
    path.write_bytes(f"# {comment}\n{column} ~ Poisson(1)\n".encode(encoding))
    assert resolve(read_source(path)).observations[0].name == column


def test_pasted_signs_mean_what_they_look_like():
    pasted = "data “a – b.csv” by ‘day’\n"
    pasted += "state\tS\u00a0= 2 − 1, e\u0301 = 0\u200b\nS → é at 2×(S ≥ 1)\ny ∼ Poisson(S)"
    plain = 'data "a – b.csv" by day\nstate S = 2 - 1, é = 0\nS -> é at 2*(S >= 1)\ny ~ Poisson(S)'
    assert meaning(model(pasted)) == meaning(model(plain))


def test_columns_count_the_characters_as_typed():
    line = "\tS\u00a0→ none at 1 − oops"
    (found,) = errors("\ufeffstate S = 1\r\n" + line)
    assert (found.line, found.column) == (2, line.index("oops") + 1)


def test_files_that_are_not_models(tmp_path):
    for path in (tmp_path, tmp_path / "absent.pomp"):
        with pytest.raises(UsageError, match="cannot read"):
            read_source(path)
    (tmp_path / "word.pomp").write_bytes(b"PK\x03\x04\x14\0\0\0" + bytes(range(256)))
    with pytest.raises(ModelError, match="not-text"):
        resolve(read_source(tmp_path / "word.pomp"))
    (tmp_path / "huge.pomp").write_bytes(b"#" * 5_000_000)
    with pytest.raises(ModelError, match="too-large"):
        read_source(tmp_path / "huge.pomp")
