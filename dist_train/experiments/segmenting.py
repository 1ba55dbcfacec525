"""Cutting phones out of a corpus by alignment. They are model-labelled tokens."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from dist_train.cluster.pool import Pool
from dist_train.common.errors import Problems, UserError
from dist_train.corpus.reading import Corpus, as_classes
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.timed import Timed
from dist_train.corpus.utterance import Skip, Utterance
from dist_train.experiments import names
from dist_train.experiments.classifier_job import SegmentSettings
from dist_train.experiments.progress import Report
from dist_train.experiments.skips import record_skips
from dist_train.tasks.alignment import Aligner
from dist_train.tasks.recognizer import Recognizer

NO_SEGMENTS = "has no segments: its audio is unusable, or the model cannot align its words"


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
    pool: Pool,
    out: Path,
    report: Report,
) -> Corpus:
    speakers = defaultdict(list)  # the model may normalise or adapt over each
    for role, utterances in corpus.sets.items():
        for utterance in utterances:
            speakers[role, utterance.speaker].append(utterance)
    align, groups = partial(_phones, recognizer=load_aligner(settings)), list(speakers.values())
    found = pool.map(align, groups, [group[0].recording.path for group in groups])
    sets: dict[str, list[Utterance]] = {role: [] for role in corpus.sets}
    lost = []
    for done, (((role, _), own), phones) in enumerate(zip(speakers.items(), found, strict=True)):
        lost += [Skip(each.id, NO_SEGMENTS) for each in own if each.id not in phones]
        for each in own:
            wanted = (phone for phone in phones.get(each.id, ()) if phone.label in settings.phones)
            sets[role] += (_segment(each, phone) for phone in wanted)
        report("aligning", done + 1, len(speakers))
    record_skips(lost, corpus.size, limits, out / names.SEGMENTS, "give no segments")
    return as_classes(sets)


def _phones(utterances: Sequence[Utterance], recognizer: Recognizer) -> dict[str, list[Timed]]:
    aligner, clock = Aligner(recognizer.grammar, recognizer.model), recognizer.clock()
    words = recognizer.grammar.lexicon.word_ids
    said = {each.id: each.words for each in utterances if all(w in words for w in each.words)}
    return {
        key: clock.phones(string)
        for key, features in recognizer.features(utterances, Problems(), said)
        if key in said and (string := aligner.align(features, said[key])) is not None
    }


def _segment(utterance: Utterance, phone: Timed) -> Utterance:
    start, end = utterance.start + phone.start, utterance.start + phone.end
    key = f"{utterance.id}@{phone.start:07.3f}"
    return replace(utterance, id=key, words=(phone.label,), start=start, end=end)
