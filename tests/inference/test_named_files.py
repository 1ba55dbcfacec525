"""The forms in which `align`, `cut` and `decode` take audio and texts."""

import json
import shutil

import numpy as np
import pytest
import soundfile

from dist_train.frontend import sections
from tests.cli.invoking import output, refusal
from tests.formats.test_formats import HEARD, V2

MODEL, SPEECH = V2 / "adapted/pmce/model", V2 / "speech.flac"
TEXT = HEARD["v2/adapted/pmce"]["text"]
FIRST_WORDS = " ".join(TEXT.split()[:-1])


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lay_out(folder, files):
    """Write each text, and a copy of the speech for each name without one."""
    for name, text in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(SPEECH, path) if text is None else path.write_text(text)


def aligned(*arguments):
    lines = map(json.loads, output("align", MODEL, *arguments, "--format=json").splitlines())
    return {each["id"]: " ".join(word["word"] for word in each["words"]) for each in lines}


@pytest.mark.parametrize("name", ["speech.lab", "speech.txt", "notes.txt", "speech.trn", "text"])
def test_one_file_takes_its_text_plain_or_in_a_list(tmp_path, name):
    listed = {"speech.trn": f"{TEXT} (speech)", "text": f"speech {TEXT}"}
    lay_out(tmp_path, {name: listed.get(name, TEXT.capitalize().replace(" ", ",\n", 1) + ".")})
    assert aligned(name, SPEECH) == {"speech": TEXT}


@pytest.mark.parametrize(
    ("transcripts", "files"),
    [
        ("c", {"c/a/001.lab": TEXT, "c/b/001.txt": FIRST_WORDS}),
        ("t", {"t/a/001.txt": TEXT, "t/b/001.txt": FIRST_WORDS}),
        ("text", {"text": f"b/001 {FIRST_WORDS}\na/001 {TEXT}"}),
        ("text", {"text": f"a-001 {TEXT}\nb-001 {FIRST_WORDS}"}),
        ("c/m.csv", {"c/m.csv": f"path,text\na/001.flac,{TEXT}\nb/001.flac,{FIRST_WORDS}"}),
    ],
)
def test_namesakes_in_two_folders_keep_their_own_texts(tmp_path, transcripts, files):
    lay_out(tmp_path, {"c/a/001.flac": None, "c/b/001.flac": None} | files)
    expected = {"a/001": TEXT, "b/001": FIRST_WORDS}
    assert aligned(transcripts, "c/a/001.flac", "c/b/001.flac", "--exact") == expected
    assert aligned(transcripts, "c", "--exact", "--textgrid=grids") == expected
    assert [(tmp_path / f"grids/{key}.TextGrid").is_file() for key in expected] == [True, True]
    assert output("decode", MODEL, "c") == f"{TEXT} (a/001)\n{TEXT} (b/001)\n"


def test_a_line_for_a_bare_stem_is_not_given_to_two_files(tmp_path):
    lay_out(tmp_path, {"a/001.flac": None, "b/001.flac": None, "text": f"001 {TEXT}"})
    assert refusal("align", MODEL, "text", "a", "b") == (
        "",
        [f"{each}/001.flac: '{each}/001' has no line in text" for each in "ab"],
    )


def test_a_kaldi_directory_is_taken_with_its_segments_and_without_its_commands(tmp_path):
    samples, rate = soundfile.read(SPEECH)
    soundfile.write("twice.wav", np.tile(samples, 2), rate)
    lay_out(tmp_path, {"d/wav.scp": f"one {SPEECH}", "d/text": f"one {TEXT}"})
    assert output("decode", MODEL, "d/wav.scp") == f"{TEXT} (one)\n"
    lay_out(tmp_path, {"d/wav.scp": "r twice.wav", "d/segments": f"one r {len(samples) / rate} -1"})
    assert aligned("d", "d") == {"one": TEXT}
    lay_out(tmp_path, {"d/wav.scp": "r touch ran |"})
    [message] = refusal("decode", MODEL, "d")[1]
    assert message.startswith("d/wav.scp:1: is a command")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("is_long", [False, True])
def test_a_silent_first_channel_gives_way_to_the_other(tmp_path, monkeypatch, caplog, is_long):
    samples, rate = soundfile.read(SPEECH)
    if is_long:
        monkeypatch.setattr(sections, "duration", lambda _: 1e4)
    soundfile.write("right.wav", np.c_[0 * samples, samples], rate)
    assert output("decode", MODEL, "right.wav") == f"{TEXT} (right)\n"
    assert "right.wav is silent in channel 0, but not in channel 1, which is taken" in caplog.text
    lay_out(tmp_path, {"right.lab": TEXT})
    output("cut", MODEL, "right.lab", "right.wav", "--out=cut")
    assert soundfile.read("cut/clips/0000000.flac")[0].std() > samples.std() / 2
