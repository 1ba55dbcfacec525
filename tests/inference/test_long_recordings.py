"""`align`, `cut` and `decode` on joined utterances, against each utterance on its own."""

import json
import tracemalloc
from dataclasses import replace
from itertools import chain

import kaldialign
import numpy as np
import pytest
import soundfile

import dist_train
from dist_train import UserError
from dist_train.common import spool
from dist_train.common.errors import Problems
from dist_train.corpus import audio
from dist_train.corpus.loose_files import as_utterances
from dist_train.corpus.reading import read_corpus
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.synthetic import write_synthetic_corpus
from dist_train.decoding import anchors
from dist_train.experiments.run import run_job
from dist_train.frontend import room_tone, sections
from dist_train.inference import text_alignment
from dist_train.tasks.recognition.recognizer import Recognizer
from tests.cli.invoking import output, refusal
from tests.experiments.jobs import adapted_job, transcripts

RATE, EXTRA = 16000, ["MESH", "FALL", "SOON", "LESS"] * 3


@pytest.fixture(scope="module", autouse=True)
def _short_sections():
    with pytest.MonkeyPatch.context() as patch:
        for module in (sections, text_alignment):
            patch.setattr(module, "SECTION_SECONDS", 35)
        patch.setattr(sections, "LONG_SECONDS", 50)
        patch.setattr(sections, "SEARCHED_SECONDS", 10)
        patch.setattr(room_tone, "SHORTEST_FILLED", 10)
        yield


@pytest.fixture(scope="module")
def folder(synthetic, tmp_path_factory):
    """An adapted model."""
    run_job(adapted_job(synthetic).up_to("sat"), out := tmp_path_factory.mktemp("run"), workers=0)
    return out / "sat/model"


@pytest.fixture(scope="module")
def model(folder):
    return dist_train.load_model(folder)


class Chapter:
    """A new speaker's utterances in one file, and their words' times from aligning each alone."""

    def __init__(self, folder, model):
        write_synthetic_corpus(folder / "parts", speakers=1, utterances_each=70, seed=3)
        said = transcripts(folder / "parts/etc/synthetic_test.transcription")
        texts = {next(folder.rglob(f"{key}.wav")): " ".join(own) for key, own in said.items()}
        self.sentences, self.audio = list(said.values()), folder / "chapter.wav"
        self.parts = [soundfile.read(path)[0] for path in texts]
        soundfile.write(self.audio, np.concatenate(self.parts), RATE)
        self.starts = np.cumsum([0, *map(len, self.parts)]) / RATE
        alone = model.align_files(texts, exact=True).values()
        self.words = [
            [(each.word, start + each.start, start + each.end) for each in own.words]
            for start, own in zip(self.starts, alone, strict=False)
        ]
        self.text = " ".join(chain(*self.sentences))

    def share_in_place(self, found, without=()):
        expected = [word for n, own in enumerate(self.words) if n not in without for word in own]
        return np.mean(
            [
                any(
                    each.word == word and max(abs(each.start - start), abs(each.end - end)) < 0.051
                    for each in found
                )
                for word, start, end in expected
            ]
        )

    def changed(self, without=(), added=()):
        own = enumerate(self.sentences)
        return " ".join(
            chain(*(EXTRA * (n in added) + each * (n not in without) for n, each in own))
        )


@pytest.fixture(scope="module")
def chapter(model, tmp_path_factory):
    return Chapter(tmp_path_factory.mktemp("chapter"), model)


@pytest.mark.parametrize("exact", [False, True])
def test_words_land_where_their_own_utterance_puts_them(model, chapter, exact):
    assert chapter.starts[-1] > 2 * sections.SECTION_SECONDS
    found = model.align_file(chapter.audio, chapter.text, exact=exact)
    assert (" ".join(each.word for each in found.words), found.unmatched) == (chapter.text, ())
    assert chapter.share_in_place(found.words) > 0.97
    assert np.median([each.confidence for each in found.words]) > 0.9
    assert [each.start for each in found.phones] == [0, *(each.end for each in found.phones[:-1])]


def test_missing_and_added_sentences_are_reported_where_they_are(model, chapter):
    runs = [(0, 2), (20, 22), (68, 70)]
    without = [n for run in runs for n in range(*run)]
    found = model.align_file(chapter.audio, chapter.changed(without, added=[40]))
    assert chapter.share_in_place(found.words, without) > 0.96
    first, second, added, last = found.unmatched
    for stretch, (begin, stop) in zip((first, second, last), runs, strict=True):
        expected = chapter.words[begin][0][1], chapter.words[stop - 1][-1][2]
        assert (stretch.text, stretch.start, stretch.end) == pytest.approx(("", *expected), abs=0.3)
    assert added.text.split() == EXTRA
    assert added.start == added.end == pytest.approx(chapter.starts[40], abs=0.3)


def test_a_long_stretch_without_text_costs_only_its_own_words(model, chapter, monkeypatch):
    monkeypatch.setattr(anchors, "MOST_CELLS", 40_000)
    monkeypatch.setattr(anchors, "EDGE_FRAMES", 500)
    found = model.align_file(chapter.audio, chapter.changed(without=range(10, 60)))
    assert chapter.share_in_place(found.words, range(10, 60)) > 0.93
    [stretch] = found.unmatched
    assert (stretch.start, stretch.end) == pytest.approx(chapter.starts[[10, 60]], abs=0.5)


@pytest.mark.parametrize("sentences", [20, 70])  # one section, and several
def test_runs_of_zeros_are_pauses(model, chapter, sentences, tmp_path):
    parts = [np.zeros(20 * RATE), *chapter.parts[:sentences]]
    soundfile.write(path := tmp_path / "edited.wav", np.concatenate(parts), RATE)
    found = model.align_file(path, " ".join(chain(*chapter.sentences[:sentences])))
    earlier = [replace(each, start=each.start - 20, end=each.end - 20) for each in found.words]
    assert chapter.share_in_place(earlier, range(sentences, 70)) > 0.95
    assert found.unmatched == ()


def test_a_chapter_is_found_in_a_whole_book(model, chapter):
    others = " ".join(np.random.default_rng(0).choice(chapter.text.split(), 3000))
    found = model.align_file(chapter.audio, f"{others} {chapter.text} {others}")
    assert chapter.share_in_place(found.words) > 0.96
    assert [len(each.text.split()) for each in found.unmatched] == pytest.approx([3000] * 2, abs=2)


def test_a_wrong_text_is_unmatched_and_as_an_exact_one_refused(model, chapter, monkeypatch):
    text = " ".join(EXTRA * 20)
    found = model.align_file(chapter.audio, text)
    assert len(found.words) < 10
    assert sum(each.end - each.start for each in found.unmatched) > 0.9 * chapter.starts[-1]
    monkeypatch.setattr(text_alignment, "LONGEST_FORCED", 30)
    with pytest.raises(UserError, match=r"is no exact text of .*chapter\.wav, as nothing matches"):
        model.align_file(chapter.audio, text, exact=True)


def test_the_command_has_the_same_result_in_every_form(folder, model, chapter, tmp_path, caplog):
    text = chapter.changed(without=[20, 21]).replace(" NOON ", " Xyzzy, ", 1)
    (path := tmp_path / "book.txt").write_text(text.lower().replace(" see ", "\nsee "))
    found, arguments = model.align_file(chapter.audio, text.lower()), [folder, path, chapter.audio]
    line = json.loads(output("align", *arguments, "--format=json", "--textgrid", tmp_path))
    for field in ("words", "phones", "unmatched"):
        assert line[field] == [vars(each) for each in getattr(found, field)] != []
    assert [each.confidence for each in found.words if each.word == "xyzzy"] == [0]
    assert "aligned as any speech: xyzzy (1×)" in caplog.text
    assert f"chapter: the audio from {found.unmatched[0].start:.2f} to" in caplog.text
    assert (tmp_path / "chapter.TextGrid").read_text().count('"(not in the text)"') == 1
    rows = [row.split() for row in output("align", *arguments, "--confidence").splitlines()]
    assert [(row[4], float(row[5])) for row in rows] == [
        (w.word, w.confidence) for w in found.words
    ]
    assert refusal("align", *arguments, "--unknown-words=error") == (
        "",
        [f"{path}: 'xyzzy' is not in the model's lexicon"],
    )


def test_cutting_gives_a_corpus_of_the_speech_that_has_text(folder, model, chapter, tmp_path):
    (path := tmp_path / "chapter.lab").write_text(text := chapter.changed([20, 21], added=[40]))
    printed = output(
        "cut", folder, path, chapter.audio, "--out", out := tmp_path / "cut", "--max-seconds=6"
    )
    rows = list(map(json.loads, (out / "manifest.jsonl").read_text().splitlines()))
    assert f"Wrote {len(rows)} utterances" in printed
    whole, words = soundfile.read(chapter.audio)[0], list(chain(*chapter.words))
    for row in rows:
        start, end = row["source_start"], row["source_end"]
        assert end - start <= 6
        assert row["text"].split() == [word for word, a, b in words if start < (a + b) / 2 < end]
        samples = soundfile.read(out / row["path"])[0]
        assert samples == pytest.approx(whole[round(start * RATE) : round(end * RATE)], abs=1e-4)
    assert sum(len(row["text"].split()) for row in rows) > 0.85 * len(words)
    train = read_corpus(CorpusSettings(path=out)).sets["train"]
    assert [(each.id, " ".join(each.words)) for each in train] == [
        (r["id"], r["text"]) for r in rows
    ]

    assert model.cut({chapter.audio: text}, tmp_path / "again", max_seconds=6) == len(rows)
    assert "is in the way" in refusal("cut", folder, path, chapter.audio, "--out", out)[1][0]
    with pytest.raises(UserError, match="no part of the audio matches"):
        model.cut({chapter.audio: text}, tmp_path / "none", min_confidence=1)
    assert not (tmp_path / "none").exists()


def test_decoding_in_sections_finds_the_words_at_their_times(folder, model, chapter):
    found = model.decode(chapter.audio)
    whole = output("decode", folder, chapter.audio, "--n-best=1").rsplit(maxsplit=1)[0]
    errors = [
        kaldialign.edit_distance(chapter.text.split(), each.split())["total"]
        for each in (found.text, whole)
    ]
    assert errors[0] <= errors[1] + 3
    assert chapter.share_in_place(found.words) > 0.8


def test_sections_have_every_frame_once_and_end_in_pauses(folder, chapter):
    recognizer = Recognizer.load(folder)
    plain = recognizer.frontend.model_copy(update={"normalise": "none", "deltas": 0})
    recognizer = replace(recognizer, frontend=plain).without_length_limit()
    [utterance] = as_utterances([chapter.audio], False)
    parts = list(recognizer.sections(utterance))
    whole = recognizer.unadapted([utterance], Problems())["chapter"]
    assert np.concatenate(parts) == pytest.approx(whole, abs=1e-4)
    ends = np.cumsum([len(each) for each in parts[:-1]]) / 100
    assert len(ends) > 1
    assert not any(a + 0.03 < end < b - 0.03 for end in ends for _, a, b in chain(*chapter.words))


def test_memory_does_not_follow_the_length(model, chapter, tmp_path, monkeypatch):
    monkeypatch.setattr(audio, "WHOLE_SECONDS", 10)
    monkeypatch.setattr(spool, "IN_MEMORY", 1)
    soundfile.write(longer := tmp_path / "longer.wav", np.concatenate(chapter.parts * 4), RATE)

    def peak(path, text):
        tracemalloc.start()
        try:
            assert len(model.align_file(path, text).words) == len(text.split())
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    features = 3 * chapter.starts[-1] * 100 * 39 * 4  # the bytes of the further frames
    growth = peak(longer, " ".join([chapter.text] * 4)) - peak(chapter.audio, chapter.text)
    assert growth < features / 2
