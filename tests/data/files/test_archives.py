import io
import struct
import zipfile

import pytest

from pompdsl.data.files import opening

TABLE = "day,cases\n1,1\n2,6\n"


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def test_the_one_table_among_its_papers(load):
    papers = [
        "out/",
        "__MACOSX/out/._a.csv",
        ".DS_Store",
        "README.txt",
        "LICENSE",
        "notes.pdf",
        "Metadata_a.csv",
    ]
    dataset = load(zipped({**dict.fromkeys(papers, ""), "out/a.csv": TABLE}))
    assert dataset.observations["cases"].tolist() == [1, 6] and "out/a.csv" in dataset.summary


@pytest.mark.parametrize(
    ("archive", "words"),
    [
        (zipped({"a.csv": TABLE, "b.csv": TABLE}), "could be the table: a.csv, b.csv"),
        (zipped({}), "is empty"),
        (zipped({"a.zip": zipped({"a.csv": TABLE})}), "another archive"),
        (zipped({"a.csv": TABLE}, zipfile.ZIP_BZIP2), "compressed in an unusual way"),
        (zipped({"a.csv": TABLE})[:-30], "damaged"),
        (zipped({"a.csv": TABLE + "3,x\n"}), "row 4"),
        (b"<!DOCTYPE html>\n<html>", "web page"),
    ],
    ids=range(7),
)
def test_refusals(refusal, archive, words):
    assert words in refusal(archive)


@pytest.mark.parametrize("claimed", [None, 20])
def test_the_limit_holds_whatever_the_header_claims(refusal, monkeypatch, claimed):
    monkeypatch.setattr(opening, "LARGEST_FILE", 2**20)
    content = TABLE * 100_000
    archive = zipped({"a.csv": content}).replace(
        struct.pack("<I", len(content)), struct.pack("<I", claimed or len(content))
    )
    assert "unpacks to more than the limit of 1 MB" in refusal(archive)
