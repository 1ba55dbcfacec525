"""References that a model makes by aligning the words: phone strings, and the words' times.

They are model-labelled.
"""

from collections.abc import Container, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from dist_train.cluster.shard import Example
from dist_train.common import names
from dist_train.common.arrays import Features
from dist_train.common.storage import fingerprint, read_json
from dist_train.common.word_spans import WordSpans
from dist_train.config.recognizer import RecognizerSettings
from dist_train.corpus.lexicon import phone_lexicon
from dist_train.corpus.skips import record_skips
from dist_train.corpus.utterance import Skip
from dist_train.corpus.vocabulary import UNKNOWN_WORD
from dist_train.decoding.alignment import Aligner
from dist_train.graphs.phone_string import PhoneString, word_spans
from dist_train.stages.base import StageContext
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.training.adapting import adopt_steps
from dist_train.training.aligned import aligned_sets
from dist_train.training.dataset import Dataset

WordTimes: TypeAlias = dict[str, WordSpans]  # by utterance id
CAUSES = "a word is not in the lexicon, or it cannot be aligned"


def stage_data(context: StageContext[Any], name: str, features_of: str | None = None) -> Dataset:
    """Give the workers the data of a stage, which is in words or in phones, and return it.

    It has the features that the stage's model takes, or those of another stage's.
    """
    data, source = context.data, context.job.phone_source(name)
    if source is not None and not data.lexicon.spells_phones:
        key = fingerprint(read_json(context.out / source / names.INPUTS_FILE, names.VERSION))
        if key not in data.in_phones:
            data.in_phones[key] = _as_phones(context, source)
        data = data.in_phones[key]
    return _sharded_for(context, data, features_of or name)


def _sharded_for(context: StageContext[Any], data: Dataset, name: str) -> Dataset:
    further, frontend = context.job.further_frontends, context.job.frontend_of(name)
    return context.sharded(
        data.under_frontend(further.index(frontend)) if frontend in further else data
    )


def word_times(context: StageContext[Any], name: str) -> dict[str, WordTimes]:
    """Time the words of each set by the last recognizer that leads to a stage.

    The workers are left with that recognizer's feature steps.
    """
    source, data = name, stage_data(context, name)
    while not isinstance(stage := context.job.stages[source], RecognizerSettings):
        source = stage.start
    recognizer = _adopt(context, source)

    def align() -> dict[str, WordTimes]:
        keep = partial(word_spans, silence=recognizer.model.topology.silence)
        kind = _FillingAligner if context.job.corpus.unknown_words == "filler" else Aligner
        found = aligned_sets(context.pool, kind(recognizer.grammar, recognizer.model), keep)
        _record_lost(context, found, context.out / source / names.AS_TIMES, "word times")
        return {
            split: {e.id: found[split, e.id] for e in sorted(examples) if (split, e.id) in found}
            for split, examples in data.sets.items()
        }

    return context.once((word_times, source), align)


class _FillingAligner(Aligner):
    """Aligns an unknown word as the filler, so that its utterance's other words still get times."""

    def align(self, features: Features, words: Sequence[str]) -> PhoneString | None:
        lexicon = self._space.grammar.lexicon
        filler = next(word for word in lexicon.fillers if word.casefold() == UNKNOWN_WORD)
        return super().align(features, [w if w in self._word_ids else filler for w in words])


def _adopt(context: StageContext[Any], source: str) -> Recognizer:
    recognizer = Recognizer.load(context.out / source / names.MODEL_FOLDER)
    adopt_steps(context.pool, recognizer.steps, recognizer.grammar, recognizer.frontend.stacking)
    return recognizer


def _as_phones(context: StageContext[Any], source: str) -> Dataset:
    """The data with phone transcripts, in the pronunciations that the source's model chooses."""
    _sharded_for(context, data := context.data, source)
    recognizer = _adopt(context, source)
    aligner, lexicon = Aligner(recognizer.grammar, recognizer.model), phone_lexicon(data.lexicon)
    found = aligned_sets(context.pool, aligner, lambda string: string.contexts.phone)
    folder = context.out / source / names.AS_PHONES
    _record_lost(context, found, folder, "phones", "phone reference")

    def in_phones(split: str, example: Example) -> Example:
        phones = (lexicon.phones[phone] for phone in found[split, example.id])
        return example._replace(words=tuple(p for p in phones if p != lexicon.silence))

    sets = {
        split: [in_phones(split, each) for each in examples if (split, each.id) in found]
        for split, examples in data.sets.items()
    }
    return replace(data, sets=sets, lexicon=lexicon, corpus_lm=None, rescoring_lm=None)


def _record_lost(
    context: StageContext[Any], found: Container[object], folder: Path, what: str, kind: str = ""
) -> None:
    keys = [(split, each.id) for split, examples in context.data.sets.items() for each in examples]
    lost = [
        Skip(key, f"has no {what}: {CAUSES}") for split, key in keys if (split, key) not in found
    ]
    record_skips(lost, len(keys), context.job.corpus, folder, f"have no {kind or what}")
