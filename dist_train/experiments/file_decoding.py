"""Decoding audio files, outside any job."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from dist_train.common.errors import Problems, UserError
from dist_train.corpus.timed import Timed, format_ctm
from dist_train.corpus.transcripts import trn_line
from dist_train.experiments.audio_files import as_utterances
from dist_train.models.emissions import Scorer
from dist_train.models.scores import Scores
from dist_train.tasks.classifier import Classifier
from dist_train.tasks.recognizer import CLASSIFIER_FILE, Recognizer


def decode_files(
    model: Path, audio: Sequence[Path], separately: bool, form: str, n_best: int | None
) -> Iterator[str]:
    """The lines of each usable file, as trn, ctm or json; after them, an error if any was not."""
    if (model / CLASSIFIER_FILE).is_file():
        yield from _classify_files(model, audio, separately, form, n_best)
        return
    recognizer, problems = Recognizer.load(model), Problems()
    utterances, scorer = as_utterances(audio, separately), Scorer(recognizer.model)
    writer = _Writer(recognizer, n_best)
    write = {"trn": writer.trn, "ctm": writer.ctm, "json": writer.json}[form]
    for key, features in recognizer.features(utterances, problems):
        yield write(key, scorer.score(features).scores)
    problems.raise_if_any()


def _classify_files(
    model: Path, audio: Sequence[Path], separately: bool, form: str, n_best: int | None
) -> Iterator[str]:
    if form == "ctm":
        raise UserError(f"{model}: a classifier labels whole files, without times; use trn or json")
    classifier, problems = Classifier.load(model), Problems()
    for key, distances in classifier.rank(as_utterances(audio, separately), problems):
        labels = list(distances)[: n_best or 1]
        if form == "json":
            ranked = [{"text": label, "score": round(-distances[label], 3)} for label in labels]
            content = {"id": key, "text": labels[0], "n_best": ranked}
            yield json.dumps(content, ensure_ascii=False) + "\n"
        else:
            yield _trn_lines(key, [[label] for label in labels], numbered=n_best is not None)
    problems.raise_if_any()


def _trn_lines(key: str, sentences: Sequence[Sequence[str]], numbered: bool) -> str:
    keys = (f"{key}-{rank}" if numbered else key for rank in range(1, len(sentences) + 1))
    return "".join(trn_line(*pair) + "\n" for pair in zip(keys, sentences, strict=True))


class _Writer:
    """Each format makes only the searches that it needs."""

    def __init__(self, recognizer: Recognizer, n_best: int | None) -> None:
        self._decoder, self._clock, self._n_best = recognizer.decoder(), recognizer.clock(), n_best

    def trn(self, key: str, scores: Scores) -> str:
        if self._n_best is None:
            return _trn_lines(key, [self._decoder.transcribe(scores)], numbered=False)
        # Audio too short for any sentence keeps its empty line, as it does without a list.
        found = [words for words, _ in self._decoder.n_best(scores, self._n_best)] or [[]]
        return _trn_lines(key, found, numbered=True)

    def ctm(self, key: str, scores: Scores) -> str:
        return format_ctm(key, self._timed_words(scores))

    def json(self, key: str, scores: Scores) -> str:
        words, found = self._timed_words(scores), self._decoder.n_best(scores, self._n_best or 1)
        content = {
            "id": key,
            "text": " ".join(word.label for word in words),
            "words": [
                {"word": label, "start": start, "end": end, "confidence": confidence}
                for label, start, end, confidence in (word.rounded() for word in words)
            ],
            "n_best": [{"text": " ".join(each), "score": round(score, 3)} for each, score in found],
        }
        return json.dumps(content, ensure_ascii=False) + "\n"

    def _timed_words(self, scores: Scores) -> list[Timed]:
        if (string := self._decoder.search(scores)) is None:
            return []
        words = self._clock.words(string, self._decoder.presence(scores).confidences(string))
        return [word for word in words if word.label not in self._clock.lexicon.fillers]
