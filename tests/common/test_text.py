# ruff: noqa: RUF001
import gzip
import lzma
import unicodedata

import pytest

from dist_train.common import text as text_files
from dist_train.common.errors import UserError
from dist_train.common.text import read_lines, read_text, streamed_lines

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
def test_every_way_of_saving_a_file_reads_the_same(tmp_path, monkeypatch, data):
    path = tmp_path / "list"
    path.write_bytes(data)
    assert read_lines(path) == [(f"{path}:1", "café A"), (f"{path}:3", "naïve B")]
    monkeypatch.setattr(text_files, "BLOCK_BYTES", 1)
    assert list(streamed_lines(path)) == read_lines(path)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"RIFF\0\0\0", "not a text file"),
        (b"\x11\0\0\xd8\x01", "not a text file"),
        (gzip.compress(b"words", mtime=0)[:-5], "cannot be read"),
        (lzma.compress(b"words"), "is packed with xz"),
    ],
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


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("你好 世界", "gbk"),
        ("你 好 世 界", "gbk"),
        ("你好 世界", "big5"),
        ("こんにちは 世界", "shift_jis"),
        ("テスト", "shift_jis"),
        ("안녕 하세요", "euc_kr"),
        ("да и нет", "koi8_r"),
        ("привет мир", "cp1251"),
        ("привет мир", "cp866"),
        ("καλημέρα", "iso8859_7"),
        ("مرحبا", "cp1256"),
        ("สวัสดี", "tis_620"),
        ("była książka", "cp1250"),
    ],
)
def test_an_encoding_that_could_only_be_guessed_is_refused(tmp_path, text, encoding):
    (tmp_path / "list").write_text(f"a yes\nb {text}\n", encoding)
    with pytest.raises(UserError, match=r"list:2: is neither UTF-8 nor Latin-1.*convert"):
        read_text(tmp_path / "list")


@pytest.mark.parametrize(
    "text",
    [
        "à",
        "«\u00a0À l’été\u00a0» créée cœur… n°5 20 m² 5 €",
        "¿Qué? ¡Sí! 1ª informação IRMÃ",
        "„Größe“ süß",
        "hääyö päivää",
        "það þýðir að þú ert góður maður á Íslandi, sagði hún við börnin",
    ],
)
def test_western_text_is_read_with_a_warning(tmp_path, caplog, text):
    (tmp_path / "list").write_text(text, "cp1252")
    assert read_text(tmp_path / "list") == text
    assert "list:1: not UTF-8; reading the file as Latin-1" in caplog.text


@pytest.mark.parametrize(
    "data",
    [
        "a привет\nb мир".encode()[:-1] + b"\nc ok\n",
        "a yes\nb café".encode()[:-1],
        "a café\n".encode() + "b été créé\n".encode("latin-1"),
    ],
)
def test_a_broken_line_of_utf8_is_named(tmp_path, data):
    (tmp_path / "list").write_bytes(data)
    with pytest.raises(UserError, match=r"^\S*list:2: is not valid UTF-8[^\n]*$"):
        read_text(tmp_path / "list")
