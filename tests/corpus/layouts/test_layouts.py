"""What is particular to pairs of files, to manifests and to Lhotse. No audio is opened."""

import json
import re

import pytest

from dist_train.common.errors import UserError
from tests.layouts import read as read_corpus
from tests.layouts import write_lines


def made(folder, files):
    for name, text in files.items():
        write_lines(
            folder / name, [json.dumps(each) for each in text] if isinstance(text, list) else [text]
        )
    return folder


def read(path, **settings):
    return read_corpus(path, letters=True, **settings).sets["train"]


def rows(path):
    return [(each.id, each.speaker, " ".join(each.words)) for each in read(path)]


def assert_problems(path, *expected):
    with pytest.raises(UserError) as raised:
        read(path)
    assert len(raised.value.args) == len(expected), raised.value.args
    for pattern in expected:
        assert re.search(pattern, str(raised.value)), (pattern, raised.value.args)


def test_a_folder_is_a_speaker_and_labels_may_have_times(tmp_path):
    files = {"ann/1.wav": "", "ann/1.txt": "Yes,\nplease!", "README.txt": "About"}
    files |= {"bob/1.flac": "", "bob/1.lab": "0 1200000 no\n1200000 5000000 yes -3.5"}
    files |= {"bob/2.wav": "", "bob/2.txt": "0.5\t1.25\tyes please", "bob/._2.wav": ""}
    assert rows(made(tmp_path, files)) == [
        ("ann/1", "ann", "yes please"),
        ("bob/1", "bob", "no yes"),
        ("bob/2", "bob", "yes please"),
    ]


def test_files_without_a_partner_are_named(tmp_path):
    files = {"a.wav": "", "a.txt": "yes", "b.wav": "", "c.txt": "no", "d.wav": "", "d.txt": " "}
    assert_problems(
        made(tmp_path, files),
        r"b\.wav: has no transcript",
        r"c\.txt: has no audio",
        r"d\.txt: is empty",
    )


def test_letters_spell_words_of_any_script_and_brackets_are_noises(tmp_path):
    made(tmp_path, {"a.wav": "", "a.txt": "Don't [cough] «да» café."})
    lexicon = read_corpus(tmp_path, letters=True).lexicon
    assert lexicon.pronunciations == {
        "Don't": [tuple("dont")],
        "да": [tuple("да")],
        "café": [tuple("café")],
        "[cough]": [("<noise>",)],
    }
    assert lexicon.fillers == ["[cough]"]


def test_common_voice_has_bare_quotes_and_its_audio_in_clips(tmp_path):
    table = 'client_id\tpath\tsentence\nann\ta.mp3\t"Yes, she said\nbob\tb.mp3\tsay "no"'
    made(tmp_path, {"train.tsv": table, "clips/a.mp3": "", "clips/b.mp3": ""})
    assert rows(tmp_path) == [("a", "ann", "Yes she said"), ("b", "bob", "say no")]


def test_a_duration_cuts_only_after_an_offset(tmp_path):
    row = {"audio_filepath": "a.wav", "text": 123, "duration": 1.5}
    made(tmp_path, {"train.jsonl": [row, row | {"offset": 2}], "a.wav": ""})
    assert [(u.start, u.end, u.words) for u in read(tmp_path)] == [
        (0, None, ("123",)),
        (2, 3.5, ("123",)),
    ]


def test_every_bad_json_line_is_named(tmp_path):
    good = '{"path": "a.wav", "text": "yes"}'
    lines = [good, good, "{", "[]", '{"path": "a.wav"}', good.replace("a.wav", "b.wav")]
    made(tmp_path, {"train.jsonl": "\n".join([*lines, good.replace('"yes"', "null")]), "a.wav": ""})
    causes = ("duplicate id", "is not a line of JSON", "should be a JSON object", "needs the keys")
    causes += ("no such audio file", "has no text")
    assert_problems(tmp_path, *(f"jsonl:{n}: {cause}" for n, cause in enumerate(causes, start=2)))


RECORDING = {
    "id": "r",
    "duration": 9,
    "sources": [{"type": "file", "channels": [0, 1], "source": "a.wav"}],
}
SAID = {"id": "s", "recording_id": "r", "start": 1, "duration": 2, "channel": 1, "text": "yes"}


def test_a_supervision_counts_from_its_cut_and_names_its_channel(tmp_path):
    cut = {"id": "c", "start": 4, "duration": 5, "recording": RECORDING, "supervisions": [SAID]}
    (found,) = read(made(tmp_path, {"cuts.jsonl.gz": [cut], "a.wav": ""}))
    assert (found.start, found.end, found.recording.channel, found.speaker) == (5, 7, 1, "r")
    made(tmp_path, {"cuts.jsonl.gz": [cut, cut | {"duration": 2}, {"id": "m", "tracks": []}]})
    assert_problems(tmp_path, ":2: has a supervision that reaches out", ":3: has no recording")


def test_what_lhotse_cannot_give_us_is_named(tmp_path):
    def source(kind):
        return {"id": kind, "sources": [{"type": kind, "channels": [1], "source": "fetch"}]}

    fast = {"id": "fast", "transforms": [{"name": "Speed"}]}
    recordings = [
        RECORDING | each for each in ({}, source("url"), source("command"), fast, {"id": "idle"})
    ]
    said = [
        SAID | {"id": key, "recording_id": key} for key in ("r", "url", "command", "fast", "lost")
    ]
    assert_problems(
        made(tmp_path, {"recordings.jsonl": recordings, "supervisions.jsonl": said, "a.wav": ""}),
        r"recordings.jsonl:2: has a source of the type 'url'",
        r"recordings.jsonl:3: is a command; set corpus.allow_commands",
        r"recordings.jsonl:4: has transforms",
        r"recordings.jsonl:5: 'idle' has no supervision",
        r"supervisions.jsonl:5: the recording 'lost' is not in",
    )
