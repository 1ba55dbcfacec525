"""AN4 in each layout, and saved in each way, has the same transcripts and the same features."""

import gzip
import shutil
import unicodedata

import numpy as np
import pytest
import soundfile

from dist_train.experiments.prepare import load_preparation
from dist_train.frontend.settings import FrontEndSettings
from tests.layouts import LAYOUTS, content, features, read, rewrite


@pytest.fixture(scope="module")
def original(an4, tmp_path_factory):
    corpus = read(an4)
    return content(corpus), features(corpus.sets["test"], tmp_path_factory.mktemp("store"))


def assert_same_features(found, expected, tolerance=1e-4):
    assert found.keys() == expected.keys()
    for key in expected:
        np.testing.assert_allclose(found[key], expected[key], atol=tolerance, err_msg=key)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout(layout, an4, original, tmp_path):
    job = load_preparation(
        rewrite(an4, layout, tmp_path / "an4"), None, ["frontend.normalise=speaker"]
    )
    corpus = read(job.corpus.path)
    assert content(corpus) == original[0]
    assert_same_features(features(corpus.sets["test"], tmp_path, job.frontend), original[1])


@pytest.mark.parametrize("layout", [None, *sorted(LAYOUTS.keys() - {"archives", "librispeech"})])
def test_a_list_joins_sets(layout, an4, tmp_path):
    corpus = read(rewrite(an4, layout, tmp_path) if layout else an4, train=["train", "test"])
    assert len(corpus.sets["train"]) == 948 + 130


def every_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Latin-1": lambda text: text.encode("latin-1"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "several spaces": lambda text: text.replace(" ", "   ").encode(),
    "blank lines": lambda text: text.replace("\n", "\n \n\n").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}
WRITTEN = {
    "lower case": ("*.transcription", str.lower),
    "no marks": ("*.transcription", lambda text: text.replace("<s>", "").replace("</s>", "")),
    "variant marks": ("*.transcription", lambda text: text.replace(" A ", " A(2) ")),
    "comments": ("*.dic", lambda text: ";;; AN4\n" + every_line(lambda s: f"{s} # seen")(text)),
    "another order": (
        "*.fileids",
        lambda text: "\n".join(sorted(text.split(), key=lambda s: s[::-1])),
    ),
    "prose before the model": ("*.lm", lambda text: "Made by hand, in 1991.\n\n" + text),
}
AWKWARD = {"ENTER": "ENTRÉE", "ERASE": "'EM", "RUBOUT": "NULL", "REPEAT": "NA", "HELP": "123"}


@pytest.fixture
def lists(an4, tmp_path):
    (tmp_path / "wav").symlink_to(an4 / "wav")
    return shutil.copytree(an4 / "etc", tmp_path / "etc", copy_function=shutil.copyfile)


def texts(lists):
    kinds = (".transcription", ".fileids", ".dic", ".filler", ".lm")
    return [path for path in lists.iterdir() if path.suffix in kinds]


@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_text_with_awkward_words(way, lists, original):
    for path in texts(lists):
        text = path.read_text()
        for word, awkward in AWKWARD.items():
            text = text.replace(word, awkward)
        path.write_bytes(SAVED[way](text))
    sets, lexicon, model = content(read(lists.parent))
    assert sets == {
        split: [
            (key, speaker, tuple(AWKWARD.get(w, w) for w in said)) for key, speaker, said in own
        ]
        for split, own in original[0][0].items()
    }
    words = original[0][1].pronunciations
    assert lexicon.pronunciations == {AWKWARD.get(word, word): words[word] for word in words}
    for found, table in zip(model, original[0][2], strict=True):
        assert found == {tuple(AWKWARD.get(w, w) for w in ngram): table[ngram] for ngram in table}


@pytest.mark.parametrize("way", WRITTEN)
def test_each_way_of_writing_the_lists(way, lists, original):
    pattern, change = WRITTEN[way]
    before = {path: path.read_text() for path in lists.glob(pattern)}
    for path, text in before.items():
        path.write_text(change(text))
    assert any(path.read_text() != text for path, text in before.items())
    assert content(read(lists.parent)) == original[0]


def stored_as(container, encoding):
    return lambda path, samples: soundfile.write(path, samples, 16000, encoding, format=container)


def piped(path, samples):
    soundfile.write(path, samples, 16000, "PCM_16", format="WAV")
    data = path.read_bytes()
    path.write_bytes(data[:4] + b"\xff" * 4 + data[8:40] + b"\0" * 4 + data[44:])


AUDIO = {
    **{name: stored_as("WAV", name) for name in ("PCM_24", "PCM_32", "FLOAT")},
    **{name: stored_as(name, "PCM_16") for name in ("FLAC", "NIST")},
    "false length": piped,
    "stereo": lambda path, x: stored_as("WAV", "PCM_16")(path, np.column_stack((x, 0 * x))),
}


def with_audio(an4, folder, write):
    """The test set's first speaker, in a folder whose name has a space and an accent."""
    (folder := folder / "la voix é" / "fcaw").mkdir(parents=True)
    for each in (each for each in read(an4).sets["test"] if each.speaker == "fcaw"):
        write(folder / f"{each.id}.WAV", soundfile.read(each.recording.path)[0])
        (folder / f"{each.id}.txt").write_text(" ".join(each.words))
    return read(folder.parent, letters=True).sets["train"]


@pytest.mark.parametrize("form", AUDIO)
def test_each_form_of_audio(form, an4, original, tmp_path):
    found = features(with_audio(an4, tmp_path, AUDIO[form]), tmp_path / "store")
    assert len(found) == 13
    assert_same_features(found, {key: original[1][key] for key in found})


def test_eight_bits_give_the_features_of_the_rounded_samples(an4, tmp_path):
    def rounded(encoding):
        def write(path, samples):
            stored_as("WAV", encoding)(path, np.round(samples * 127) / 128)

        return features(with_audio(an4, tmp_path / encoding, write), tmp_path / "store")

    assert_same_features(rounded("PCM_U8"), rounded("PCM_16"))


def test_dither_follows_the_utterance_and_not_the_order(an4, tmp_path):
    some, dithered = read(an4).sets["test"][:5], FrontEndSettings(dither=1)
    forward, backward = (features(each, tmp_path, dithered) for each in (some, some[::-1]))
    assert_same_features(backward, forward, tolerance=0)
    assert not np.array_equal(
        forward[some[0].id], features(some, tmp_path, FrontEndSettings())[some[0].id]
    )
