"""Measuring a recognizer on the workers: tuning on dev, and final transcripts."""

from collections.abc import Sequence
from pathlib import Path

from dist_train.cluster.pool import Pool
from dist_train.common.storage import write_text
from dist_train.corpus.folding import folded
from dist_train.corpus.transcripts import write_trn
from dist_train.experiments import names
from dist_train.experiments.dataset import Dataset
from dist_train.graphs.graph import Graph
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.scoring.word_errors import total_errors
from dist_train.tasks.recognition import (
    Decoder,
    DecodeSettings,
    Weights,
    best_candidate,
    scored_words,
)
from dist_train.training import passes
from dist_train.training.checkpoint import DevScore


class Evaluator:
    def __init__(self, pool: Pool, data: Dataset, graph: Graph, settings: DecodeSettings) -> None:
        self._pool, self._data, self._graph, self._settings = pool, data, graph, settings

    def score_dev(self, model: GmmHmm) -> DevScore:
        """Every model gets its own best weights, so that none is favoured by another's."""
        candidates, references = self._settings.candidates(), self._references("dev")
        errors = [total_errors(references, each) for each in self._decode("dev", model, candidates)]
        best = best_candidate(errors)
        metrics = errors[best].metrics(self._data.metric)
        return DevScore(errors[best].wer, metrics, candidates[best]._asdict())

    def transcribe(
        self, role: str, model: GmmHmm, weights: Weights, folder: Path
    ) -> dict[str, float]:
        """Decode one set, write its transcripts and speakers, and count the errors."""
        references, (hypotheses,) = self._references(role), self._decode(role, model, [weights])
        write_trn(folder / f"{role}.{names.REFERENCES}", references)
        write_trn(folder / f"{role}.{names.HYPOTHESES}", hypotheses)
        speakers = "".join(f"{each.id}\t{each.speaker}\n" for each in sorted(self._data.sets[role]))
        write_text(folder / f"{role}.{names.SPEAKERS}", speakers)
        return total_errors(references, hypotheses).metrics(self._data.metric)

    def _references(self, role: str) -> dict[str, list[str]]:
        lexicon, examples = self._data.lexicon, self._data.sets[role]
        return self._folded({each.id: scored_words(each.words, lexicon) for each in examples})

    def _decode(
        self, role: str, model: GmmHmm, candidates: Sequence[Weights]
    ) -> list[dict[str, list[str]]]:
        lexicon, beam = self._data.lexicon, self._settings.beam
        decoders = [Decoder(self._graph, lexicon, weights, beam) for weights in candidates]
        return list(map(self._folded, passes.decode(self._pool, role, model, decoders)))

    def _folded(self, transcripts: dict[str, list[str]]) -> dict[str, list[str]]:
        folding = self._data.folding if self._data.lexicon.spells_phones else {}
        return {key: folded(labels, folding) for key, labels in transcripts.items()}
