from collections import Counter

import numpy as np
import pytest
import soundfile

from dist_train.common.errors import UserError
from dist_train.corpus.audio import decode_audio, digest, duration
from tests.layouts import features, read, write_lines

RATE = 8000


@pytest.fixture
def fsdd(tmp_path):
    """Each clip's samples all have a value of their own."""
    names = [f"{d}_{who}_{take}" for d in range(4) for who in ("ann", "bo") for take in (0, 5, 6)]
    for index, name in enumerate(names):
        soundfile.write(tmp_path / f"{name}.wav", np.full(400 + index, index / 64), RATE)
    return tmp_path


def test_each_clip_is_in_one_string_of_its_own_speaker_and_set(fsdd):
    clips, strings = read(fsdd).sets, read(fsdd, join_clips=3).sets
    for split, own in strings.items():
        by_path = {clip.recording.path: clip for clip in clips[split]}
        for string in own:
            parts = [by_path.pop(each.path) for each in string.recording.clips]
            assert {part.speaker for part in parts} == {string.speaker}
            assert string.words == tuple(part.words[0] for part in parts)
            expected = np.concatenate([soundfile.read(part.recording.path)[0] for part in parts])
            (audio,) = decode_audio(None, string, RATE, 0, 60)
            np.testing.assert_array_equal(audio.samples, expected)
            assert duration(string.recording) == len(expected) / RATE
        assert not by_path
    assert Counter(len(each.words) for each in strings["train"]) == {1: 6, 2: 2, 3: 2}


def test_a_change_to_a_later_clip_is_noticed_and_other_rates_are_refused(fsdd):
    string = max(read(fsdd, join_clips=3).sets["train"], key=lambda each: len(each.words))
    before, last = digest(string.recording), string.recording.followed_by[-1]
    soundfile.write(last, np.zeros(800), 2 * RATE)
    assert digest(string.recording) != before
    with pytest.raises(UserError, match=f"{last.name}: cannot be joined, as their rates"):
        features([string], fsdd / "store")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["path,label,speaker,start,end", "0_bo_0.wav,no,bo,0,0.02"], "2: .* a whole audio file"),
        (["path,label", "0_bo_0.wav,no", "1_bo_0.wav,yes"], "2: .* no speaker of this set has two"),
    ],
)
def test_what_cannot_be_joined_is_refused(fsdd, rows, message):
    write_lines(fsdd / "labels.csv", rows)
    with pytest.raises(UserError, match=f"labels.csv:{message}"):
        read(fsdd / "labels.csv", join_clips=2)
