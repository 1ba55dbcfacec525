"""A finished stage's errors in each utterance of a set, which is what comparisons resample."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from dist_train.common import names
from dist_train.common.arrays import Floats
from dist_train.common.errors import Problems, UserError
from dist_train.common.text import read_lines
from dist_train.corpus.tables import by_id, require_ids
from dist_train.corpus.transcripts import read_transcripts
from dist_train.results.result import RATES, Result, as_error, shown
from dist_train.scoring.bootstrap import Bootstrap, resample
from dist_train.scoring.word_errors import total_errors


@dataclass(frozen=True)
class StageErrors:
    """Word or label errors. A task that counts something else has a subclass."""

    label: str
    folder: Path
    result: Result
    metric: str
    # These three have one item per utterance, in the order of the ids.
    references: dict[str, tuple[str, ...]]
    speakers: list[str]
    counts: Floats
    classes: tuple[str, ...] = ()  # or keywords, if only those are scored
    runs: tuple["StageErrors", ...] = ()  # if it is their mean
    recall: float | None = None  # in percent, if the errors are counted at one

    @classmethod
    def compared_by(cls, result: Result, asked: str) -> str | None:
        """The metric of a result, given the one that is `asked` of detectors."""
        return next((name for name in RATES if name in (result.train or ())), None)

    @classmethod
    def read(
        cls, label: str, folder: Path, result: Result, metric: str, split: str
    ) -> "StageErrors":
        ref, hyp, utt2spk = (
            folder / f"{split}.{ending}"
            for ending in (names.REFERENCES, names.HYPOTHESES, names.SPEAKERS)
        )
        if split == "dev" and not ref.exists():
            raise UserError(f"{ref}: no such file; a cross-validated run has only --on test")
        problems = Problems()
        references = read_transcripts(ref, problems)
        hypotheses = read_transcripts(hyp, problems) if metric in RATES else references
        speakers = by_id(read_lines(utt2spk), _id_and_speaker, problems)
        if not references:
            problems.add(ref, "has no transcripts")
        problems.raise_if_any()
        require_ids(references, hypotheses, f"line in {hyp}", problems)
        require_ids(hypotheses, references, f"line in {ref}", problems)
        require_ids(references, speakers, f"line in {utt2spk}", problems)
        problems.raise_if_any()

        # Labels are matched as written, as the run did: some phone sets tell phones apart by case.
        labels = {key: tuple(references[key].text.split()) for key in sorted(references)}
        found = {key: line.text.split() for key, line in hypotheses.items()}
        errors = np.array([total_errors({k: v}, found).errors for k, v in labels.items()], float)
        speaker_ids = [speakers[key].text for key in labels]
        return cls(label, folder, result, metric, labels, speaker_ids, errors)

    def require_utterances(self, stored: Sequence[str], path: Path) -> None:
        """Refuse a task's own file of a set, if it is of other utterances than the references."""
        if sorted(stored) != list(self.references):
            ref = path.with_name(f"{path.name.partition('.')[0]}.{names.REFERENCES}")
            raise UserError(f"{path}: has other utterances than {ref}")

    def among(self, peers: Sequence[Self], recall: float | None) -> Self:
        """Count the errors at an operating point that all its peers share, if it needs one."""
        return self

    def resample(self, counts: Floats, lengths: Floats, resamples: int) -> Bootstrap:
        """Bootstrap the [units, systems, ...] counts of stages like this one."""
        return resample(counts, lengths, resamples)

    @property
    def scored_on(self) -> object:
        """What the stage was scored on. Only stages that are equal in this can be paired."""
        return self.metric, self.classes, *self.references.items()

    @property
    def error(self) -> float:
        return 100 * self.counts.sum() / max(sum(map(len, self.references.values())), 1)

    @property
    def error_name(self) -> str:
        return shown(self.metric) if self.metric in RATES else f"100 − {shown(self.metric)}"

    @property
    def unit(self) -> str:
        """What the references consist of."""
        return {"wer": "word", "error": "label"}.get(self.metric, "phone")

    @property
    def deviation(self) -> float | None:
        """The standard deviation of its runs' errors."""
        errors = [run.error for run in self.runs]
        return float(np.std(errors, ddof=1)) if len(errors) > 1 else None

    @property
    def train_error(self) -> float | None:
        runs = [each.result.scores["train"].get(self.metric) for each in self.runs or [self]]
        return None if None in runs else as_error(self.metric, float(np.array(runs).mean()))


def _id_and_speaker(text: str) -> tuple[str, str]:
    key, tab, speaker = text.partition("\t")
    if not tab:
        raise ValueError("expected the utterance id, a tab and the speaker")
    return key.strip(), speaker.strip()
