"""TextGrids as transcripts: their forms, which tiers are read, and where words are cut."""

import numpy as np
import pytest
import soundfile

from dist_train.common.errors import UserError
from dist_train.corpus.timed import Timed, format_textgrid
from tests.layouts import features, read
from tests.trees import layout, rows, textgrid, tree

ANN = [(0, 1, ""), (1, 2.5, 'say "yes"\nplease'), (2.5, 6, " "), (6, 7, "sí"), (7, 10, "")]
TALK = {"ann": ANN, "beats": [(1, "x"), (2, "y")], "bob": [(2, 4, "no")], "idle": []}
WORDS = [(0, 1, ""), (1, 1.5, "say"), (1.5, 2, "yes"), (2, 2.1, "sp"), (2.1, 2.5, "please")]
PHONES = [(1, 1.2, "S"), (1.2, 1.5, "EY")]


def said(folder, grid, **settings):
    found = layout(tree(folder, {"r.wav": "", "r.TextGrid": grid}), **settings).sets["train"]
    return [(u.speaker, u.start, u.end, " ".join(u.words)) for u in found]


@pytest.mark.parametrize("long", [True, False])
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.rstrip().replace("\n", "\r\n"),
        lambda text: text.replace("\n\n", "\n").replace("2.5", "25e-1"),
    ],
)
def test_a_tier_is_a_speaker_in_each_form(long, saved, tmp_path):
    assert said(tmp_path, saved(textgrid(TALK, long=long))) == [
        ("ann", 1, 2.5, 'say "yes" please'),
        ("ann", 6, 7, "sí"),
        ("bob", 2, 4, "no"),
    ]


@pytest.mark.parametrize(
    ("tiers", "expected"),
    [
        ({"words": WORDS, "phones": PHONES}, ("r", 0.75, 2.75)),
        ({"ann - words": WORDS, "ann - phones": PHONES}, ("ann", 0.75, 2.75)),
        ({"ORT-MAU": WORDS, "MAU": PHONES}, ("r", 0.75, 2.75)),
        ({"ann": WORDS}, ("ann", 0.75, 2.75)),
        ({"ann": [(0, 3, "say yes please")], "words": WORDS, "phones": PHONES}, ("ann", 0, 3)),
        ({"words": WORDS, "utterances": [(0, 3, "say yes please")]}, ("r", 0, 3)),
        ({"text@ann": [(0, 3, "say yes please")], "notes": [(0, 3, "loud")]}, ("ann", 0, 3)),
    ],
)
def test_words_and_phones_are_no_speakers(tiers, expected, tmp_path):
    assert said(tmp_path, textgrid(tiers)) == [(*expected, "say yes please")]


def test_the_aligners_words_are_cut_at_pauses_and_what_did_not_match(tmp_path):
    times = {"a": (0.1, 1), "b": (1, 2), "c": (3, 4), "d": (4.1, 4.2), "e": (4.3, 5)}
    words = [Timed(word, *span) for word, span in times.items()]
    grid = format_textgrid({"words": words, "unmatched": [Timed("?", 4.05, 4.25)]}, 5.1)
    assert said(tmp_path, grid) == [
        ("r", 0, 2.25, "a b"),
        ("r", 2.75, 4.05, "c"),
        ("r", 4.25, 5.1, "e"),
    ]


def test_words_without_a_pause_are_cut_to_a_length_that_trains(tmp_path):
    found = said(tmp_path, textgrid({"words": [(n, n + 1, f"w{n}") for n in range(100)]}, 100))
    assert " ".join(text for *_, text in found) == " ".join(f"w{n}" for n in range(100))
    assert [start for _, start, _, _ in found[1:]] == [end for _, _, end, _ in found[:-1]]
    assert len(found) == 4
    assert max(end - start for _, start, end, _ in found) <= 30


def test_tiers_in_doubt_are_chosen_by_a_key(tmp_path):
    grid = textgrid({"English": [(0, 3, "yes")], "Welsh": [(0, 3, "ie")], "phones": PHONES})
    with pytest.raises(UserError, match=r"'English' and 'Welsh' cover the same .* corpus\.tiers"):
        said(tmp_path, grid)
    assert said(tmp_path, grid, tiers="Welsh") == [("Welsh", 0, 3, "ie")]
    assert said(tmp_path, grid, tiers=["phones"]) == [("r", 0.75, 1.75, "S EY")]


def test_a_tier_of_one_name_in_all_folders_is_no_speaker(tmp_path):
    grid = textgrid({"Mary": [(0, 10, "yes")]})
    files = {f"{who}/1.{kind}": grid for who in ("ann", "bob") for kind in ("wav", "TextGrid")}
    assert rows(tree(tmp_path, files)) == {
        "train": [("ann/1", "ann", "yes"), ("bob/1", "bob", "yes")]
    }


def test_a_text_file_comes_first_and_textgrids_may_have_a_tree_of_their_own(tmp_path):
    grid = textgrid({"ann": [(0, 10, "yes")]})
    tree(tmp_path / "both", {"1.wav": "", "1.txt": "no", "1.TextGrid": grid})
    tree(tmp_path / "apart", {"audio/1.wav": "", "aligned/1.TextGrid": grid})
    assert rows(tmp_path / "both") == {"train": [("1", "1", "no")]}
    expected = {"train": [("1", "ann", "yes")]}
    assert rows(tmp_path / "both", tiers="ann") == rows(tmp_path / "apart") == expected


def test_two_speakers_in_stereo_have_a_channel_each(tmp_path):
    soundfile.write(
        tree(tmp_path, {"r.TextGrid": textgrid(TALK)}) / "r.wav", np.zeros((9, 2)), 8000
    )
    assert [u.recording.channel for u in layout(tmp_path).sets["train"]] == [0, 0, 1]


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        (textgrid(TALK, long=False).partition('"sí"')[0], "is damaged or cut off"),
        (textgrid(TALK).partition("intervals [4]")[0], "is damaged or cut off"),
        (textgrid({"ann": [(2, 1, "yes")]}), "interval 1 of 'ann' runs from 2 to 1"),
        (textgrid({"phones": PHONES}), "its tiers with text are 'phones'"),
        (textgrid({"ann": [(0, 1, "")]}), "no interval has text"),
        (b"ooBinaryFile\x08TextGrid\0\0", "is a binary TextGrid"),
        ("yes please", "is not a TextGrid"),
    ],
)
def test_what_cannot_be_read_is_named(grid, cause, tmp_path):
    with pytest.raises(UserError, match=f"r.TextGrid.*{cause}"):
        said(tmp_path, grid)


def test_intervals_of_a_long_recording_have_the_features_of_the_clips(synthetic, tmp_path):
    clips = read(synthetic).sets["test"]
    samples = [soundfile.read(each.recording.path)[0] for each in clips]
    rate = soundfile.info(clips[0].recording.path).samplerate
    ends = (np.cumsum([0, *map(len, samples)]) / rate).tolist()
    intervals = [(ends[n], ends[n + 1], " ".join(each.words)) for n, each in enumerate(clips)]
    folder = tree(tmp_path / "long", {"r.TextGrid": textgrid({"ann": intervals}, ends[-1])})
    soundfile.write(folder / "r.wav", np.concatenate(samples), rate, "FLOAT")
    cut = layout(folder).sets["train"]
    found, expected = features(cut, tmp_path / "a"), features(clips, tmp_path / "b")
    for part, clip in zip(cut, clips, strict=True):
        assert part.words == clip.words
        np.testing.assert_allclose(found[part.id], expected[clip.id], atol=1e-4)
