"""Cutting phones out of a corpus by alignment. They are model-labelled tokens."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from pydantic import Field

from dist_train.common import names
from dist_train.common.errors import Problems, UserError
from dist_train.common.progress import Report
from dist_train.common.settings import Settings
from dist_train.corpus.reading import Corpus, as_classes
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.skips import record_skips
from dist_train.corpus.timed import Timed
from dist_train.corpus.utterance import Skip, Utterance
from dist_train.decoding.alignment import Aligner
from dist_train.tasks.recognition.recognizer import Recognizer

NO_SEGMENTS = "has no segments: its audio is unusable, or the model cannot align its words"


class SegmentSettings(Settings):
    model: Path = Field(description="A recognizer's model directory, which aligns the corpus.")
    phones: tuple[str, ...] = Field(min_length=2, description="The phones to cut out and classify.")


def load_aligner(settings: SegmentSettings) -> Recognizer:
    recognizer = Recognizer.load(settings.model)
    known = recognizer.grammar.lexicon.phones
    if unknown := [phone for phone in settings.phones if phone not in known]:
        raise UserError(
            f"segments.phones: {settings.model} has no {' or '.join(unknown)}; "
            f"its phones are: {' '.join(known)}"
        )
    return recognizer


def cut_segments(
    corpus: Corpus,
    limits: CorpusSettings,
    settings: SegmentSettings,
    map_over: Callable[..., Iterator[dict[str, list[Timed]]]],  # as `Pool.map`
    out: Path,
    report: Report,
) -> Corpus:
    speakers = defaultdict(list)  # the model may normalise or adapt over each
    for split, utterances in corpus.sets.items():
        for utterance in utterances:
            speakers[split, utterance.speaker].append(utterance)
    align, groups = partial(_phones, recognizer=load_aligner(settings)), list(speakers.values())
    found = map_over(align, groups, [group[0].recording.path for group in groups])
    sets: dict[str, list[Utterance]] = {split: [] for split in corpus.sets}
    lost = []
    for done, (((split, _), own), phones) in enumerate(zip(speakers.items(), found, strict=True)):
        lost += [Skip(each.id, NO_SEGMENTS) for each in own if each.id not in phones]
        for each in own:
            wanted = (phone for phone in phones.get(each.id, ()) if phone.label in settings.phones)
            sets[split] += (_segment(each, phone) for phone in wanted)
        report("aligning", done + 1, len(speakers))
    record_skips(lost, corpus.size, limits, out / names.SEGMENTS, "give no segments")
    return as_classes(sets)


def _phones(utterances: Sequence[Utterance], recognizer: Recognizer) -> dict[str, list[Timed]]:
    aligner, clock = Aligner(recognizer.grammar, recognizer.model), recognizer.clock()
    words = recognizer.grammar.lexicon.word_ids
    references = {u.id: u.words for u in utterances if all(word in words for word in u.words)}
    return {
        key: clock.phones(string)
        for key, features in recognizer.features(utterances, Problems(), references)
        if key in references and (string := aligner.align(features, references[key])) is not None
    }


def _segment(utterance: Utterance, phone: Timed) -> Utterance:
    start, end = utterance.start + phone.start, utterance.start + phone.end
    key = f"{utterance.id}@{phone.start:07.3f}"
    return replace(utterance, id=key, words=(phone.label,), start=start, end=end)
