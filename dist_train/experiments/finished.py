"""Reading finished stages from the folders of runs: their entries, and each utterance's errors."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydantic import AliasChoices, BaseModel, Field, FiniteFloat, ValidationError

from dist_train.common.arrays import Floats
from dist_train.common.errors import Problems, UserError
from dist_train.common.storage import read_json, reading
from dist_train.common.text import read_lines
from dist_train.corpus.settings import ROLES
from dist_train.corpus.tables import by_id, require_ids
from dist_train.corpus.transcripts import read_transcripts
from dist_train.experiments import names
from dist_train.experiments.outcomes import Outcomes
from dist_train.experiments.spots import Spots
from dist_train.scoring.metrics import REPORTED, Metric
from dist_train.scoring.spotting import Trials, false_alarms_at
from dist_train.scoring.word_errors import total_errors

log = logging.getLogger(__name__)

# Of detectors, whose error is what the score lacks to 100.
SCORES: dict[str, Metric] = {metric.name: metric for metric in REPORTED}


class Entry(BaseModel):
    """What a comparison needs of a stage's entry."""

    criterion: str
    optimizer: str
    start: str | None
    size: float = Field(
        ge=1, allow_inf_nan=False, validation_alias=AliasChoices("gaussians", "prototypes")
    )
    train: dict[str, FiniteFloat]

    @property
    def discriminative(self) -> bool:
        return self.criterion not in ("ml", "ml_garbage", "kmeans")

    def metric(self, asked: str) -> str | None:
        """What it is compared by, when `asked` is wanted of detectors."""
        if "fom" in self.train:
            return names.FALSE_ALARMS
        choices = (asked,) if SCORES.keys() <= self.train.keys() else names.RATES
        return next((name for name in choices if name in self.train), None)


@dataclass(frozen=True)
class Stage:
    label: str
    folder: Path
    entry: Entry
    metric: str
    # These three have one item per utterance, in the order of the ids.
    references: tuple[tuple[str, tuple[str, ...]], ...]
    speakers: list[str]
    counts: Floats  # [utterances] label errors, or [utterances, classes, outcomes]
    classes: tuple[str, ...] = ()
    runs: tuple["Stage", ...] = ()  # if it is their mean
    trials: Trials | None = None  # of a spotter
    recall: float | None = None  # at which its `counts` are the false alarms

    @property
    def scored_on(self) -> object:
        """Only stages that are equal in this can be paired."""
        return self.metric, self.classes, self.references

    @property
    def error(self) -> float:
        if self.metric in SCORES:
            return 100 - 100 * float(SCORES[self.metric].weighted(self.counts.sum(axis=0)))
        return 100 * self.counts.sum() / max(sum(len(said) for _, said in self.references), 1)

    @property
    def deviation(self) -> float | None:
        """The standard deviation of its runs' errors."""
        errors = [run.error for run in self.runs]
        return float(np.std(errors, ddof=1)) if len(errors) > 1 else None

    @property
    def train_error(self) -> float | None:
        if self.trials:
            return None
        value = self.entry.train[self.metric]
        return 100 - value if self.metric in SCORES else value


def read_stages(
    folders: Sequence[Path], role: str, detectors_by: str, recall: float | None
) -> list[Stage]:
    entries: dict[Path, Entry | None] = {}  # a stage that is named twice makes one row
    for folder in folders:
        entries |= _read_entries(folder)
    if not any(entries.values()):
        raise UserError("nothing to compare: every stage has score = false")
    prefixes = _prefixes(folder.parent for folder in entries)
    stages = []
    for folder, entry in entries.items():
        label = prefixes[folder.parent] + folder.name
        if entry is None:
            log.warning("%s is left out: it has score = false", label)
        elif metric := entry.metric(detectors_by):
            stages.append(_read_stage(label, folder, entry, metric, role))
        else:
            log.warning(
                "%s is left out: each of its detectors has a phone string of its own", label
            )
    if not stages:
        raise UserError("--metric per: no stage has one phone string to score")
    return [_at_recall(each, stages, recall) for each in stages]


def _at_recall(stage: Stage, stages: Sequence[Stage], recall: float | None) -> Stage:
    """By default, that of the first spotter at its own threshold, as far as all can reach it."""
    if (trials := stage.trials) is None:
        return stage
    every = [each.trials for each in stages if each.trials and each.scored_on == stage.scored_on]
    said = max(trials.occurrences.sum(), 1)
    if recall is None:
        hits = min(every[0].hit[every[0].score > 0].sum(), *(each.hit.sum() for each in every))
    elif (hits := math.ceil(round(recall * said / 100, 6))) > trials.hit.sum():
        most = math.floor(1000 * trials.hit.sum() / said) / 10
        raise UserError(f"--recall {recall:g}: {stage.label} reaches {most:g} at most")
    return replace(stage, counts=false_alarms_at(trials, hits), recall=float(100 * hits / said))


def averaged(stages: Sequence[Stage]) -> list[Stage]:
    """One stage for those of each name, as runs with several seeds have, with their mean counts."""
    by_name: dict[str, list[Stage]] = {}
    for stage in stages:
        by_name.setdefault(stage.folder.name, []).append(stage)
    means = []
    for name, runs in by_name.items():
        first, metric = runs[0], runs[0].metric
        for other in runs:
            if other.scored_on != first.scored_on:
                raise UserError(f"--average: {other.label} has other references than {first.label}")
        train = {metric: float(np.mean([each.entry.train[metric] for each in runs]))}
        entry = first.entry.model_copy(update={"train": train})
        counts = np.mean([each.counts for each in runs], axis=0)
        means.append(replace(first, label=name, entry=entry, counts=counts, runs=tuple(runs)))
    return means


def _prefixes(parents: Iterable[Path]) -> dict[Path, str]:
    """As few of the last parts of the runs' paths as tell them apart."""
    runs = set(parents)
    if len(runs) == 1:
        return dict.fromkeys(runs, "")
    depth = 1
    while len({run.parts[-depth:] for run in runs}) < len(runs):
        depth += 1
    return {run: f"{Path(*run.parts[-depth:]).as_posix()}/" for run in runs}


def _read_entries(folder: Path) -> dict[Path, Entry | None]:
    if not folder.is_dir():
        raise UserError(f"{folder}: {'is not a folder' if folder.exists() else 'no such folder'}")
    if (path := folder / names.RESULT_FILE).exists():
        return {folder.resolve(): _entry(read_json(path, names.RESULT_VERSION), str(path))}
    if not (path := folder / names.RESULTS_FILE).exists():
        raise UserError(
            f"{folder}: has neither {names.RESULTS_FILE} nor {names.RESULT_FILE}; "
            "it is not a run or a stage, or it has not finished"
        )
    with reading(path):
        stages = dict(read_json(path, names.RESULT_VERSION)["stages"].items())
    if not stages:
        raise UserError(f"{path}: has no finished stage")
    if unfinished := [name for name in _planned_stages(folder) if name not in stages]:
        raise UserError(
            f"{path}: the run has not finished {', '.join(unfinished)}; "
            "resume it, or name the folders of its finished stages"
        )
    return {
        folder.resolve() / name: _entry(content, f"{path}: stage {name}")
        for name, content in stages.items()
    }


def _planned_stages(run: Path) -> list[str]:
    """results.json grows stage by stage, so only the job shows whether it is whole."""
    if not (path := run / names.JOB_FILE).exists():
        return []
    with reading(path):
        return list(read_json(path, names.VERSION)["settings"]["stages"])


def _entry(content: object, place: str) -> Entry | None:
    """None for a stage that was not scored."""
    if isinstance(content, dict) and all(content.get(role, {}) is None for role in ROLES):
        return None
    try:
        entry = Entry.model_validate(content)
    except ValidationError as error:
        faults = (": ".join([*map(str, each["loc"]), each["msg"]]) for each in error.errors())
        raise UserError(f"{place}: is damaged ({'; '.join(faults)})") from None
    if entry.metric("f") is None:
        raise UserError(f"{place}: has no error rate to compare")
    return entry


def _read_stage(label: str, folder: Path, entry: Entry, metric: str, role: str) -> Stage:
    endings = (names.REFERENCES, names.HYPOTHESES, names.SPEAKERS)
    ref, hyp, utt2spk = (folder / f"{role}.{ending}" for ending in endings)
    if role == "dev" and not ref.exists():
        raise UserError(f"{ref}: no such file; a cross-validated run has only --on test")
    problems = Problems()
    references = read_transcripts(ref, problems)
    hypotheses = references if metric in SCORES else read_transcripts(hyp, problems)
    speakers = by_id(read_lines(utt2spk), _id_and_speaker, problems)
    if not references:
        problems.add(ref, "has no transcripts")
    problems.raise_if_any()
    require_ids(references, hypotheses, f"line in {hyp}", problems)
    require_ids(hypotheses, references, f"line in {ref}", problems)
    require_ids(references, speakers, f"line in {utt2spk}", problems)
    problems.raise_if_any()

    # Labels are matched as written, as the run did: some phone sets tell phones apart by case.
    said = {key: tuple(references[key].text.split()) for key in sorted(references)}
    known = label, folder, entry, metric, (*said.items(),), [speakers[key].text for key in said]
    if metric == names.FALSE_ALARMS:
        spots = Spots.load(folder, role)
        if sorted(spots.utterances) != list(said):
            raise UserError(f"{folder / f'{role}.{names.SPOTS}'}: has other utterances than {ref}")
        trials = spots.trials.in_order(np.argsort(spots.utterances))
        return Stage(*known, np.zeros(0), tuple(sorted(spots.keywords)), trials=trials)
    if metric in SCORES:
        outcomes = Outcomes.load(folder, role)
        if outcomes.utterances != list(said):
            raise UserError(
                f"{folder / f'{role}.{names.OUTCOMES}'}: has other utterances than {ref}"
            )
        order = np.argsort(outcomes.classes)
        return Stage(*known, outcomes.counts[:, order], tuple(sorted(outcomes.classes)))
    heard = {key: line.text.split() for key, line in hypotheses.items()}
    errors = [total_errors({key: labels}, heard).errors for key, labels in said.items()]
    return Stage(*known, np.array(errors, np.float64))


def _id_and_speaker(text: str) -> tuple[str, str]:
    key, tab, speaker = text.partition("\t")
    if not tab:
        raise ValueError("expected the utterance id, a tab and the speaker")
    return key.strip(), speaker.strip()
