"""Measuring a recognizer on the workers: tuning on dev, and final transcripts."""

from collections.abc import Sequence
from pathlib import Path

from dist_train.cluster.pool import Pool
from dist_train.corpus.transcripts import write_trn
from dist_train.experiments.dataset import Dataset
from dist_train.graphs.graph import Graph
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.scoring.word_errors import WordErrors, total_errors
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
        return DevScore(errors[best].wer, errors[best].metrics(), candidates[best]._asdict())

    def transcribe(self, role: str, model: GmmHmm, weights: Weights, folder: Path) -> WordErrors:
        """Decode one set, and write its ROLE.ref.trn and ROLE.hyp.trn."""
        references, (hypotheses,) = self._references(role), self._decode(role, model, [weights])
        write_trn(folder / f"{role}.ref.trn", references)
        write_trn(folder / f"{role}.hyp.trn", hypotheses)
        return total_errors(references, hypotheses)

    def _references(self, role: str) -> dict[str, list[str]]:
        lexicon = self._data.lexicon
        return {each.id: scored_words(each.words, lexicon) for each in self._data.sets[role]}

    def _decode(
        self, role: str, model: GmmHmm, candidates: Sequence[Weights]
    ) -> list[dict[str, list[str]]]:
        lexicon, beam = self._data.lexicon, self._settings.beam
        decoders = [Decoder(self._graph, lexicon, weights, beam) for weights in candidates]
        return passes.decode(self._pool, role, model, decoders)
