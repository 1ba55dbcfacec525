"""Other toolkits' manifests, names that repeat, and columns that are taken for something else."""

import json

import pytest

from dist_train.common.errors import UserError
from tests.trees import empty, layout, rows, tree

AUDIO = {"wav/a.wav": 2, "wav/b.wav": 2}
KEYED = {
    "u": {"wav": "{data_root}/wav/a.wav", "length": 2.0, "words": "yes", "spk_id": "ann"},
    "v": {"wav": "{data_root}/wav/b.wav", "length": 2.0, "words": "no", "spk_id": "bob"},
}
HEADING = "ID,duration,wav,spk_id,wrd\n"
FORMS = {
    "keyed by id": {"train.json": KEYED},
    "on one line": {"train.json": json.dumps(KEYED)},
    "under a key": {"train.json": {"data": [row | {"id": key} for key, row in KEYED.items()]}},
    "a variable": {"train.csv": f"{HEADING}u,2,$data_root/a.wav,ann,yes\nv,2,$x/b.wav,bob,no"},
    "moved": {"train.csv": f"{HEADING}u,2,/old/wav/a.wav,ann,yes\nv,2,/old/wav/b.wav,bob,no"},
    "WeNet": {
        "train.jsonl": '{"key": "u", "wav": "a.wav", "txt": "yes", "spk": "ann"}\n'
        '{"key": "v", "wav": "b.wav", "txt": "no", "spk": "bob"}'
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form(form, tmp_path):
    expected = {"train": [("u", "ann", "yes"), ("v", "bob", "no")]}
    assert rows(tree(tmp_path, AUDIO | FORMS[form])) == expected


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"train.csv": "wav,start,stop,wrd\na.wav,4000,12000,yes"}, (0.5, 1.5)),
        ({"train.csv": "wav,start_sample,end_sample,wrd\na.wav,4000,12000,yes"}, (0.5, 1.5)),
        ({"train.csv": "wav,start,stop,wrd\na.wav,1,2,yes"}, (1, 2)),
        ({"train.csv": "wav,start,stop,wrd\na.wav,0,0,yes"}, (0, None)),
        ({"train.csv": "wav,start (ms),end (ms),wrd\na.wav,500,1500,yes"}, (0.5, 1.5)),
        (
            {"train.json": {"u": {"wav": {"file": "a.wav", "start": 0, "stop": 8000}, "wrd": "a"}}},
            (0, 1),
        ),
    ],
)
def test_times_in_each_unit(files, expected, tmp_path):
    (found,) = layout(tree(tmp_path, AUDIO | files)).sets["train"]
    assert (found.start, found.end) == expected


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"train.csv": "wav,start,stop,wrd\na.wav,0,900,a b c"}, "neither seconds nor samples"),
        ({"train.json": json.dumps(KEYED, indent=1)[:-9]}, r"json:\d+: is not valid JSON"),
        ({"train.json": "// mine\n" + json.dumps(KEYED, indent=1)}, "json:1: is not valid JSON"),
        ({"train.json": {"u": {"feats": "a"}, "v": {"feats": "b"}}}, "json:2: needs the keys"),
        ({"train.json": {"name": "mine", "size": 2}}, "its values are not the utterances"),
        ({"train.csv": "wav,wrd\n{root}/x.wav,a\n{root}/y.wav,b"}, "nor any .* corpus.audio"),
        ({"train.json": json.dumps(KEYED, indent=1).replace('"v"', '"u"')}, "json:8: duplicate id"),
    ],
)
def test_a_form_that_cannot_be_read_gets_a_short_message(files, cause, tmp_path):
    with pytest.raises(UserError, match=cause) as raised:
        layout(tree(tmp_path, AUDIO | files))
    assert len(raised.value.args) <= 2


def test_a_key_names_the_data_root(tmp_path):
    tree(tmp_path, {"save/train.json": KEYED} | empty("data/wav/a.wav", "data/wav/b.wav"))
    found = layout(tmp_path / "save", audio=tmp_path / "data").sets["train"]
    assert [u.recording.path for u in found] == [tmp_path / f"data/wav/{n}.wav" for n in "ab"]


def test_segments_under_unknown_headings_get_a_warning(tmp_path, caplog):
    layout(tree(tmp_path, AUDIO | {"train.csv": "id,wav,t0,t1,text\nu,a.wav,0,1,a\nv,a.wav,1,2,b"}))
    assert "rows give one whole file different words" in caplog.text


REPEATED = {
    "a manifest": empty("ann/1.wav", "bob/1.wav")
    | {"train.csv": "id,path,text,speaker\n1,ann/1.wav,yes,ann\n1,bob/1.wav,no,bob"},
    "LibriSpeech": empty("train/ann/7/1.flac", "train/bob/7/1.flac")
    | {"train/ann/7/a.trans.txt": "1 yes", "train/bob/7/b.trans.txt": "1 no"},
    "Sphinx, with folders": empty("wav/ann/1.wav", "wav/bob/1.wav")
    | {
        "etc/a_train.fileids": "ann/1\nbob/1",
        "etc/a_train.transcription": "no (bob/1)\nyes (ann/1)",
    },
    "Sphinx, in order": empty("wav/ann/1.wav", "wav/bob/1.wav")
    | {"etc/a_train.fileids": "ann/1\nbob/1", "etc/a_train.transcription": "yes (1)\nno (1)"},
}


@pytest.mark.parametrize("form", REPEATED)
def test_names_may_repeat_across_speakers(form, tmp_path):
    expected = {"train": [("ann/1", "ann", "yes"), ("bob/1", "bob", "no")]}
    assert rows(tree(tmp_path, REPEATED[form])) == expected


def test_a_speakers_own_wav_folder_is_no_speaker_and_a_copy_is_no_utterance(tmp_path):
    files = empty("ann/wav/1.wav", "ann/wav/1.mp3", "bob/wav/1.wav")
    found = layout(tree(tmp_path, files | {"ann/wav/1.txt": "yes", "bob/wav/1.txt": "no"}))
    assert [(u.speaker, u.recording.path.name) for u in found.sets["train"]] == [
        ("ann", "1.wav"),
        ("bob", "1.wav"),
    ]


def warnings_for(column, cell, folder, caplog):
    table = "".join(f"\nu{n}.wav\t{cell.format(n=n, odd=n % 2)}" for n in range(8))
    files = empty(*(f"u{n}.wav" for n in range(8))) | {"train.tsv": f"path\t{column}{table}"}
    assert len(layout(tree(folder, files)).sets["train"]) == 8
    return caplog.text


@pytest.mark.parametrize("column", ["text", "label"])
@pytest.mark.parametrize(
    ("cell", "what"),
    [
        ("texts/u{n}.txt", "paths"),
        ("C:\\my audio\\{n}", "paths"),
        ("2.{n}5", "numbers"),
        ("4800{n}", "numbers"),
        ("spk_0{n}", "ids"),
        ("00:00:0{n},500", "timestamps"),
        ("[00:0{n}.5] yes please", "timestamps"),
        ("en", "a constant"),
    ],
)
def test_a_column_of_something_else_gets_a_warning(column, cell, what, tmp_path, caplog):
    found = warnings_for(column, cell, tmp_path, caplog)
    assert "train.tsv:2: the " in found
    assert f"look like {what}, such as" in found


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("text", "{n} 4 1"),
        ("text", "{odd}"),
        ("text", "at 9:3{n} and/or so"),
        ("label", "class_{odd}"),
    ],
)
def test_digits_and_numbered_classes_get_none(column, cell, tmp_path, caplog):
    assert not warnings_for(column, cell, tmp_path, caplog)
