"""Which transcripts the workers hold: the corpus's words, or phones aligned from them."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dist_train.cluster.pool import Pool
from dist_train.cluster.shard import Example
from dist_train.common.storage import fingerprint, read_json
from dist_train.corpus.lexicon import phone_lexicon
from dist_train.corpus.utterance import Skip
from dist_train.experiments import names
from dist_train.experiments.dataset import Dataset
from dist_train.experiments.job import Job
from dist_train.experiments.skips import record_skips
from dist_train.tasks.alignment import Aligner
from dist_train.tasks.recognizer import Recognizer
from dist_train.training.aligned import aligned_sets
from dist_train.training.feature_steps import adopt_steps

NO_PHONES = "has no phones: a word is not in the lexicon, or it cannot be aligned"


class Dealer:
    def __init__(self, job: Job, data: Dataset, pool: Pool, out: Path) -> None:
        self._job, self._words, self._pool, self._out = job, data, pool, out
        self._dealt: Dataset | None = None

    def deal_for(self, name: str, load: Callable[[str], Recognizer]) -> Dataset:
        """Give the workers the data of this stage. `load` opens an earlier stage's model."""
        switches = [each.start for each in self._job.lineage(name) if each.units == "phones"]
        if not switches or self._words.lexicon.spells_phones:
            return self._deal(self._words)
        folder, known = self._out / (source := str(switches[0])), self._words.in_phones
        key = fingerprint(read_json(folder / names.INPUTS_FILE, names.VERSION))
        if key not in known:
            known[key] = self._as_phones(load(source), folder)
        return self._deal(known[key])

    def _deal(self, data: Dataset) -> Dataset:
        if data is not self._dealt:
            adapts = any(stage.fmllr for stage in self._job.stages.values())
            refilters = self._job.learns_filters and self._job.frontend.normalise == "speaker"
            self._pool.deal(data.sets, whole_speakers=adapts or refilters)
            self._dealt = data
        return data

    def _as_phones(self, recognizer: Recognizer, folder: Path) -> Dataset:
        """The model chooses among each word's pronunciations. Silence is optional, as for words."""
        data = self._deal(self._words)
        adopt_steps(self._pool, recognizer.steps, recognizer.grammar)
        aligner = Aligner(recognizer.grammar, recognizer.model)
        aligned = aligned_sets(self._pool, aligner, lambda string: string.contexts.phone)
        lexicon = phone_lexicon(data.lexicon)

        def in_phones(role: str, example: Example) -> Example:
            phones = (lexicon.phones[phone] for phone in aligned[role, example.id])
            return example._replace(words=tuple(p for p in phones if p != lexicon.silence))

        sets = {
            role: [in_phones(role, each) for each in examples if (role, each.id) in aligned]
            for role, examples in data.sets.items()
        }
        keys = [(role, each.id) for role in sets for each in data.sets[role]]
        lost = [Skip(key, NO_PHONES) for role, key in keys if (role, key) not in aligned]
        record_skips(
            lost, len(keys), self._job.corpus, folder / names.AS_PHONES, "have no phone reference"
        )
        return replace(data, sets=sets, lexicon=lexicon, corpus_lm=None, rescoring_lm=None)
