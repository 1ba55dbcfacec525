import gzip
import unicodedata

import pytest

from dist_train.common.errors import UserError
from dist_train.common.text import read_lines

TEXT = "café A\n\n  naïve B\n"


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-32")),
        *(TEXT.encode(name) for name in ("utf-16-le", "utf-16-be")),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.rstrip().encode(),
        unicodedata.normalize("NFD", TEXT).encode(),
        gzip.compress(TEXT.encode(), mtime=0),
    ],
)
def test_every_way_of_saving_a_file_reads_the_same(tmp_path, data):
    path = tmp_path / "list"
    path.write_bytes(data)
    assert read_lines(path) == [(f"{path}:1", "café A"), (f"{path}:3", "naïve B")]


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"RIFF\0\0\0", "not a text file"), (gzip.compress(b"words", mtime=0)[:-5], "cannot be read")],
)
def test_other_files_are_refused(tmp_path, data, cause):
    (tmp_path / "list").write_bytes(data)
    with pytest.raises(UserError, match=cause):
        read_lines(tmp_path / "list")


@pytest.mark.parametrize("stored", [bytes, gzip.compress])
def test_a_file_past_the_limit_is_refused_with_its_setting(stored, tmp_path, monkeypatch):
    (tmp_path / "list").write_bytes(stored(b"a" * 1_500_000))
    monkeypatch.setenv("DIST_TRAIN_MAX_TEXT_MB", "1")
    with pytest.raises(UserError, match="limit of 1 MB for text; raise DIST_TRAIN_MAX_TEXT_MB"):
        read_lines(tmp_path / "list")
    monkeypatch.setenv("DIST_TRAIN_MAX_TEXT_MB", "2")
    assert len(read_lines(tmp_path / "list")) == 1
