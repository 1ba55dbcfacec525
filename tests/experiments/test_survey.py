"""What `init` and `run --check` show of a corpus."""

from pathlib import Path

import pytest

from tests.cli.invoking import output
from tests.trees import empty, layout, textgrid, tree


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_both_commands_show_the_same_of_a_corpus_of_textgrids(tmp_path):
    files = {"lexicon.txt": "YES Y EH S\nNO N OW\n"}
    for who in ("ann", "bob", "cy", "di"):
        grid = textgrid({who: [(0, 1, "Yes, no."), (1, 2, "Yes, no.")]}, 2)
        files |= {f"{who}/1.wav": 2, f"{who}/1.TextGrid": grid}
    tree(tmp_path / "c", files)
    expected = f"""\
Layout: audio with NAME.txt, NAME.lab or NAME.TextGrid beside each file.
  TextGrid tiers named 'SPEAKER' are read.
Job: a recognizer.
Utterances: 8 for train. Some of train is held out for dev and test.
Speech: about 1 min; 4 speakers: ann, bob, cy, di.
Lexicon: {tmp_path}/c/lexicon.txt.
Sample: ann/1@0.000-1.000, from {tmp_path}/c/ann/1.TextGrid (tier 'ann', at 0 s)
  as written: Yes, no.
  as read:    YES NO
  in phones:  Y EH S | N OW
Phones (6): EH N OW S SIL Y
Unused audio: none.
"""
    assert output("init", "c").startswith(expected)
    assert output("run", "c.toml", "--check", "--workers=0").startswith(expected)


def test_a_classifier_is_announced_with_its_classes(tmp_path):
    tree(tmp_path / "c", {f"{label}/{n}.wav": 1 for label in ("up", "no") for n in range(4)})
    for shown in (output("init", "c"), output("run", "c.toml", "--check", "--workers=0")):
        assert "the name of a file's folder is its label.\nJob: a classifier." in shown
        assert "Classes (2): no (4), up (4)" in shown


def test_audio_that_is_passed_over_is_listed_whatever_its_suffix(tmp_path, caplog):
    odd = {f"bob/{n}.vox": "" for n in range(4)} | {"bob/x.dat": 1, "bob/y": b"\0\0\0\x1cftypM4A "}
    tree(tmp_path / "c", {"ann/1.wav": 1, "ann/1.txt": "yes", "bob/z.dat": "text"} | odd)
    assert "Unused audio: 6 files, all listed in c.unused_audio.txt" in output("init", "c")
    listed = Path("c.unused_audio.txt").read_text().splitlines()
    assert listed == [str(tmp_path / "c" / name) for name in odd]
    caplog.clear()
    layout(Path("c"))  # as a run reads it
    assert "6 audio files, such as c/bob/0.vox, are passed over" in caplog.text


def test_audio_that_cannot_be_read_is_shown_however_rare_its_format(tmp_path):
    files = {f"ann/{n}.wav": 1 for n in range(120)} | {"bob/1.m4a": b"\0\0\0\x1cftypM4A "}
    tree(tmp_path / "c", files | {f"{name[:-4]}.txt": "yes" for name in files})
    shown = output("init", "c")
    assert shown.count("Unreadable audio: ") == shown.count("Unreadable audio: 1 of 1 tried") == 1
    assert f"  {tmp_path}/c/bob/1.m4a is not readable audio" in shown


def test_a_manifests_neighbours_are_not_its_audio(tmp_path):
    tree(tmp_path, {"m.csv": "path,text\nwav/a/1.wav,yes"} | empty("wav/a/1.wav", "wav/b/2.wav"))
    tree(tmp_path, empty("music/3.mp3", "4.mp3"))
    assert f"Unused audio: 1 file:\n  {tmp_path}/wav/b/2.wav\n" in output("init", "m.csv")


def test_an_unused_set_is_named(tmp_path, caplog):
    for name in ("train_nodev", "train_dev", "test"):
        lists = {"wav.scp": f"{name} a.wav", "text": f"{name} yes", "a.wav": 1}
        tree(tmp_path / "c" / name, lists)
    shown = output("init", "c")
    assert "Sets: train is train_nodev." in shown
    assert "Unused sets: train_dev." in shown
    assert "the set train_dev is not used; corpus.dev can name it" in caplog.text
    assert "Unused sets" not in output("init", "c", "--out=d.toml", "--set=corpus.dev=train_dev")
