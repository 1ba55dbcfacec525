"""When each word was said. The times are model-labelled, by aligning the transcripts."""

from functools import partial
from pathlib import Path
from typing import TypeAlias

from dist_train.cluster.pool import Pool
from dist_train.common.word_spans import WordSpans
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.utterance import Skip
from dist_train.experiments import names
from dist_train.experiments.dataset import Dataset
from dist_train.experiments.skips import record_skips
from dist_train.graphs.phone_string import word_spans
from dist_train.tasks.alignment import Aligner
from dist_train.tasks.recognizer import Recognizer
from dist_train.training.aligned import aligned_sets

Said: TypeAlias = dict[str, WordSpans]  # by utterance id
NO_TIMES = "has no word times: a word is not in the lexicon, or it cannot be aligned"


def timed_references(
    pool: Pool, data: Dataset, recognizer: Recognizer, limits: CorpusSettings, folder: Path
) -> dict[str, Said]:
    """By role. The shards must have the recognizer's feature steps; `folder` is its stage's."""
    keep = partial(word_spans, silence=recognizer.model.topology.silence)
    aligned = aligned_sets(pool, Aligner(recognizer.grammar, recognizer.model), keep)
    keys = [(role, each.id) for role in data.sets for each in sorted(data.sets[role])]
    lost = [Skip(key, NO_TIMES) for role, key in keys if (role, key) not in aligned]
    record_skips(lost, len(keys), limits, folder / names.AS_TIMES, "have no word times")
    said: dict[str, Said] = {role: {} for role in data.sets}
    for role, key in keys:
        if (role, key) in aligned:
            said[role][key] = aligned[role, key]
    return said
