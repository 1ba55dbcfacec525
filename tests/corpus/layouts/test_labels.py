"""The layouts of labelled tokens. Reading them opens no audio, so the files are empty."""

import pytest

from dist_train.common.errors import UserError
from dist_train.corpus.reading import read_classes
from dist_train.corpus.settings import CorpusSettings

CLEAN = "path,label,speaker\nwav/a.wav,yes,ann\nwav/b.wav,sí,bob\nwav/c.wav,no,bob\n"
ROWS = [("a", "ann", "yes"), ("b", "bob", "sí"), ("c", "bob", "no")]
SAVED = {
    "clean": CLEAN.encode(),
    "spreadsheet": (
        "\ufeffMy recordings, autumn;;\r\n;;\r\nPath;Label;Speaker\r\nwav/a.wav;yes;ann\r\n;;\r\n"
        '\r\n"wav/b.wav";"sí";bob\r\nwav/c.wav;no;bob\r\n;;\r\n'
    ).encode(),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "latin-1": CLEAN.encode("latin-1"),
    "declared": ("sep=|\n" + CLEAN.replace(",", " | ")).encode(),
    "windows paths": CLEAN.replace("/", "\\").encode(),
    "other columns": (
        'Speaker ID,note,Class,File name\nbob,"a, b",no,wav/c.wav\nann,,yes,wav/a.wav\n'
        "bob,,sí,wav/b.wav\n"
    ).encode(),
}


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return folder


def read(path):
    sets = read_classes(CorpusSettings(path=path)).sets
    return {split: [(u.id, u.speaker, *u.words) for u in own] for split, own in sets.items()}


@pytest.fixture
def table(tmp_path):
    return touch(tmp_path, "wav/a.wav", "wav/b.wav", "wav/c.wav") / "labels.csv"


@pytest.mark.parametrize("form", SAVED)
def test_a_label_file_reads_the_same_however_it_was_saved(form, table):
    table.write_bytes(SAVED[form])
    assert read(table) == read(table.parent) == {"train": ROWS}


def test_two_columns_need_no_heading(table):
    table.write_text("wav/a.wav;lights on\nwav/b.wav;007\n")
    assert read(table) == {"train": [("a", "a", "lights_on"), ("b", "b", "007")]}


def test_rows_may_be_segments_in_named_sets(table):
    table.write_text(
        "path;label;start;end;set\nwav/a.wav;x;0,5;1,25;Train\nwav/a.wav;y;2;;train\n"
        "wav/b.wav;x;;;validation\nwav/c.wav;y;;;test\n"
    )
    sets = read_classes(CorpusSettings(path=table)).sets
    assert [(u.start, u.end, u.speaker) for u in sets["train"]] == [
        (0.5, 1.25, "a"),
        (2, None, "a"),
    ]
    assert [sets[split][0].id for split in ("dev", "test")] == ["b", "c"]


def test_every_bad_row_is_reported_with_its_line(table):
    table.write_text(
        "Title\npath,label,start,set\nwav/a.wav,x,,train\nwav/a.wav,y,,train\n"
        "wav/z.wav,x,,train\n\nwav/b.wav,,,train\nwav/b.wav,x,soon,train\n"
        "wav/b.wav,x,0,5,train\nwav/c.wav,x,,tset\n"
    )
    with pytest.raises(UserError) as raised:
        read(table)
    causes = {
        4: "duplicate id",
        5: "no such audio file",
        7: "has no label",
        8: "'soon' is not a time",
        9: "has more than the table's 4 cells",
        10: "the set 'tset' has no role",
    }
    assert len(raised.value.args) == len(causes)
    for line, cause in causes.items():
        assert f"{table}:{line}: {cause}" in str(raised.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has neither the columns"),
        ("path,label\n", "has no usable row"),
        ("wav/a.wav,x,ann\n", ":1: is not a path and a label"),
        ('path,label\nwav/a.wav,"x\nwav/b.wav,y\n', ":2: has a stray or open quote"),
    ],
)
def test_an_unusable_table_is_refused(text, message, table):
    table.write_text(text)
    with pytest.raises(UserError, match=message):
        read(table)


def test_fsdd_tests_on_the_first_five_takes(tmp_path):
    touch(
        tmp_path / "recordings", "7_theo_4.wav", "7_theo_5.wav", "0_lucas_40.wav", "._7_theo_4.wav"
    )
    assert read(tmp_path) == {
        "train": [("0_lucas_40", "lucas", "0"), ("7_theo_5", "theo", "7")],
        "test": [("7_theo_4", "theo", "7")],
    }
    touch(tmp_path / "recordings", "seven.wav")
    with pytest.raises(UserError, match=r"seven\.wav: is not named DIGIT_SPEAKER_TAKE"):
        read(tmp_path)


def test_a_folder_is_a_class_with_or_without_sets(tmp_path):
    files = "up/1.wav", "up/notes.txt", "go left/1.FLAC", "_background_noise_/hum.wav"
    flat = read(touch(tmp_path / "flat", *files))
    assert flat == {"train": [("go left/1", "go left/1", "go_left"), ("up/1", "up/1", "up")]}
    split = read(touch(tmp_path / "split", "train/up/1.wav", "train/no/1.wav", "test/up/1.wav"))
    assert {split: [row[2] for row in rows] for split, rows in split.items()} == {
        "train": ["no", "up"],
        "test": ["up"],
    }
