"""Detection of classes of phones: its job table, its stages and its result."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, cast

import numpy as np
from pydantic import Field, model_validator

from dist_train.common import names
from dist_train.common.arrays import Floats
from dist_train.common.errors import UserError
from dist_train.common.progress import Watch, watch_nothing
from dist_train.common.storage import Json
from dist_train.config.recognizer import HmmJob, HmmStageSettings, RecognizerSettings
from dist_train.config.stage import SCORING_KEYS, StageSettings, criterion_name
from dist_train.corpus.folding import folded
from dist_train.corpus.lexicon import Lexicon, phone_lexicon
from dist_train.corpus.reading import Corpus
from dist_train.corpus.settings import SPLITS
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.criteria.registry import criteria
from dist_train.decoding.decoder import Decoder
from dist_train.models.acoustic import AcousticModel
from dist_train.models.filterbanks import Filterbanks
from dist_train.results.errors import StageErrors
from dist_train.results.pooling import Folds, merged
from dist_train.results.result import Result, shown
from dist_train.scoring.bootstrap import Bootstrap, resample_counts
from dist_train.stages.base import Stage, StageContext, Task, TrainedStage
from dist_train.stages.evaluation import Candidate, Evaluator, Transcripts, write_references
from dist_train.stages.recognition import RecognizerStage
from dist_train.stages.references import stage_data
from dist_train.stages.starting import with_filterbanks
from dist_train.tasks.detection.base import DetectorKeys, TargetClass
from dist_train.tasks.detection.classes import (
    Classes,
    DetectionSettings,
    asked_classes,
    require_examples,
    usable_classes,
)
from dist_train.tasks.detection.detector import (
    Bias,
    BiasSettings,
    Detector,
    folder_name,
    load_detectors,
    save_detectors,
)
from dist_train.tasks.detection.mce_detector import MceDetectorKeys
from dist_train.tasks.detection.mde import MdeKeys
from dist_train.tasks.detection.metrics import REPORTED, AnyMetric, FScore, Metric, percentages
from dist_train.tasks.detection.outcomes import OUTCOMES_FILE, Outcomes, summed, with_scores
from dist_train.tasks.detection.reports import REPORTS, plot_precision, write_class_table
from dist_train.training.checkpoint import Checkpoint, DevScore
from dist_train.training.dataset import Dataset, scored_labels
from dist_train.training.features import adopt_steps
from dist_train.training.hmm_trainer import HmmTrainer

log = logging.getLogger(__name__)

DETECTORS = "detectors"  # in a stage's folder, with a folder like a stage's for each detector
OWN_KEYS = {"best_iteration", "seconds", "tuned", "objective", "curves"}  # of a class's result
SCORES: dict[str, Metric] = {metric.name: metric for metric in REPORTED}


class SharedDetectorSettings(RecognizerSettings):
    """A phone recognizer, which serves as the detector of every class."""

    metric: AnyMetric = FScore()

    @classmethod
    def claims(cls, table: Json) -> bool:
        return "metric" in table


class DetectorStageSettings(HmmStageSettings):
    """A stage in which each class gets a model of its own."""

    noun: ClassVar[str] = "a detector"
    usual_optimizers: ClassVar[dict[str, str]] = {"ml": "em", "": "rprop"}
    has_class: ClassVar[bool] = True

    criterion: MaximumLikelihood | MdeKeys | MceDetectorKeys = Field(discriminator="name")
    metric: AnyMetric = FScore()
    bias: BiasSettings | None = Field(
        None, description="A table: tune a bias for each detector on dev."
    )

    @classmethod
    def claims(cls, table: Json) -> bool:
        return "bias" in table or (criterion_name(table) != "ml" and super().claims(table))

    @classmethod
    def refusal(cls, keys: Sequence[str], table: Json) -> str:
        if SCORING_KEYS.keys() & set(keys):
            return super().refusal(keys, table)
        return f"a detector keeps its start's features and decoder; set {' and '.join(keys)} there"

    def check_lineage(self, earlier: Sequence[StageSettings]) -> None:
        super().check_lineage(earlier)
        if self.iterations and any(isinstance(s, type(self)) and s.bias for s in earlier):
            raise ValueError(".start: training ignores a bias, so tune it last")

    def check_follower(self, follower: StageSettings) -> None:
        if not isinstance(follower, DetectorStageSettings):
            raise ValueError(
                f".start: '{follower.start}' has a model for each detector, from which only "
                "detectors can start"
            )

    def count_models(self, job: HmmJob, labels: Sequence[str]) -> int:
        classes, _ = asked_classes(cast(DetectionJob, job).detection or DetectionSettings(), labels)
        return len(classes)

    @model_validator(mode="before")
    @classmethod
    def _check_bias(cls, table: Any) -> Any:
        name = criterion_name(table)
        if name in criteria() and (name != "ml" or table.get("iterations") != 0):
            raise ValueError("bias needs 'mde' or 'mce_detector', or 'ml' with iterations = 0")
        if name == "ml" and "start" not in table:
            raise ValueError("bias needs start = the name of a stage that recognizes phones")
        return table


class DetectionJob(HmmJob):
    detection: DetectionSettings | None = None

    def check_stage(self, name: str) -> None:
        detects = isinstance(self.stages[name], SharedDetectorSettings | DetectorStageSettings)
        if detects and self.detection is None:
            raise ValueError(": needs a [detection] table, which may be empty")
        super().check_stage(name)

    def detects(self, name: str, lexicon: Lexicon) -> bool:
        """Whether a stage is scored by classes, given the lexicon of the corpus."""
        return bool(self.detection and (lexicon.spells_phones or self.phone_source(name)))

    def further_inputs(self, corpus: Corpus) -> dict[str, Json]:
        inputs, lexicon = super().further_inputs(corpus), corpus.lexicon
        if self.detection is None:
            return inputs
        advice = 'the corpus has words, so give an ML stage units = "phones"'
        for name, stage in self.stages.items():
            if self.detects(name, lexicon):
                inputs[name] |= self.model_dump(mode="json", include={"detection"})
            elif isinstance(stage, DetectorStageSettings):
                raise UserError(f"stages.{name}.start: a detector starts from phones; {advice}")
        if not any(self.detects(name, lexicon) for name in self.stages):
            raise UserError(f"detection: no stage recognizes phones; {advice}")

        phones = lexicon if lexicon.spells_phones else phone_lexicon(lexicon)
        classes, named = asked_classes(self.detection, scored_labels(phones, corpus.folding))
        words = {word for each in corpus.sets.values() for one in each for word in one.words}
        spoken = (p for word in words for way in lexicon.pronunciations.get(word, ()) for p in way)
        wanted = {name: members for name, members in classes.items() if name in named}
        require_examples(wanted, folded(spoken, corpus.folding), "the corpus")
        return inputs


class DetectionResult(Result):
    reports: ClassVar[tuple[str, ...]] = REPORTS
    note: ClassVar[str] = (
        "F-score, class Accuracy, Precision and Recall are weighted by each class's examples; "
        f"a stage's {REPORTS[0]} has them class by class."
    )

    classes: dict[str, Json] = Field({})  # of each: its phones, its scores, and any OWN_KEYS

    @classmethod
    def claims(cls, stored: Json) -> bool:
        return "classes" in stored

    def columns(self, mixed: bool) -> dict[str, str]:
        keys = [("dev", "f"), ("dev", "accuracy"), *(("test", metric) for metric in SCORES)]
        scores = self.scores
        return {f"{split} {key[0].upper()}": f"{scores[split][key]:.2f}" for split, key in keys}

    def write_reports(self, folder: Path, start: Result | None) -> None:
        if self.classes:
            before = start.classes if isinstance(start, DetectionResult) else {}
            write_class_table(folder, self.classes, self.scores)
            plot_precision(folder, before, self.classes, self.start)


class DetectionErrors(StageErrors):
    """A detection stage's counts: [utterances, classes, outcomes], or else its phone errors."""

    @classmethod
    def compared_by(cls, result: Result, asked: str) -> str | None:
        return asked if asked in (result.train or ()) else None

    @classmethod
    def read(cls, label: str, folder: Path, result: Result, metric: str, split: str) -> StageErrors:
        if metric not in SCORES:
            return StageErrors.read(label, folder, result, metric, split)
        stage = super().read(label, folder, result, metric, split)
        outcomes = Outcomes.load(folder, split)
        stage.require_utterances(outcomes.utterances, folder / f"{split}.{OUTCOMES_FILE}")
        classes = sorted(outcomes.classes)
        return replace(stage, counts=outcomes.only(classes).counts, classes=tuple(classes))

    @property
    def error(self) -> float:
        return 100 - 100 * float(SCORES[self.metric].weighted(self.counts.sum(axis=0)))

    def resample(self, counts: Floats, lengths: Floats, resamples: int) -> Bootstrap:
        def shortfalls(totals: Floats) -> Floats:
            scores = SCORES[self.metric].weighted(totals.reshape(-1, *counts.shape[1:]))
            return np.column_stack((1 - scores, np.ones(len(totals))))

        return resample_counts(counts.reshape(len(counts), -1), shortfalls, resamples)


@dataclass(frozen=True)
class ClassEvaluator(Evaluator):
    classes: Classes
    score: Metric

    def metrics(self, references: Transcripts, hypotheses: Transcripts) -> dict[str, float]:
        return percentages(Outcomes.of(references, hypotheses, self.classes).totals, self.score)

    def write(
        self, split: str, references: Transcripts, hypotheses: Transcripts, folder: Path
    ) -> None:
        super().write(split, references, hypotheses, folder)
        Outcomes.of(references, hypotheses, self.classes).save(folder, split)


def _classes(context: StageContext[DetectionJob], data: Dataset) -> Classes:
    """The classes that get a detector. They are found once, so that any warning comes once."""
    settings = context.job.detection or DetectionSettings()
    train, dev = data.occurrences("train"), data.occurrences("dev")
    return context.once(
        (_classes, id(data)), lambda: usable_classes(settings, data.labels, train, dev)
    )


def _pooled(name: str, folds: Folds, errors: Json, metric: Metric) -> Json:
    """Pool the scores of the classes that every fold has. Others cover only some speakers."""
    each = [cast(DetectionResult, result).classes for result in folds.results]
    counts = Counter(key for classes in each for key in classes)
    common = [key for key, count in counts.items() if count == len(each)]
    if not common:
        raise UserError("no class has a detector in every fold; lower detection.min_examples")
    if rest := [key for key in counts if key not in common]:
        log.warning("%s: not pooled, as some folds have no detector: %s", name, " ".join(rest))
    by_split = {
        s: summed([Outcomes.load(f, s).only(common) for f in folds.folders]) for s in SPLITS
    }
    by_split["test"].save(folds.pooled_folder, "test")
    classes = {key: {"phones": each[0][key]["phones"]} for key in common}
    return with_scores(errors, classes, by_split, metric)


class SharedDetectorStage(RecognizerStage[DetectionJob]):
    settings_type = SharedDetectorSettings
    result_type = DetectionResult

    @classmethod
    def claims(cls, context: StageContext[Any], name: str) -> bool:
        recognizes = RecognizerStage.claims(context, name)
        return recognizes and context.job.detects(name, context.data.lexicon)

    @property
    def score(self) -> Metric:
        return getattr(self.settings, "metric", FScore())

    def set_up(self) -> None:
        super().set_up()
        self.classes = _classes(self.context, self.data)
        self.metric = self.score.name if self.settings.scored else self.metric

    @property
    def language_model(self) -> str:
        """The kind of model that detectors search: a free loop, unless the job names another."""
        return "uniform" if super().language_model == "corpus" else super().language_model

    def make_evaluator(self, candidates: Sequence[Candidate]) -> Evaluator:
        classes, score = self.classes, self.score
        return ClassEvaluator(self.pool, self.data, candidates, self.metric, classes, score)

    def save_best(self, state: Checkpoint[AcousticModel]) -> None:
        best = self.best(state)
        own = [Detector(name, self.data.unfolded(v), best) for name, v in self.classes.items()]
        save_detectors(self.model_folder, own, shared=True)

    def score_best(self, state: Checkpoint[AcousticModel]) -> Json:
        stored = super().score_best(state)
        if not self.settings.scored:
            return stored
        by_split = {split: Outcomes.load(self.folder, split) for split in self.data.splits}
        classes = {name: {"phones": members} for name, members in self.classes.items()}
        return with_scores(stored, classes, by_split, self.score)

    def pooled_scores(self, folds: Folds) -> Json:
        return _pooled(self.name, folds, super().pooled_scores(folds), self.score)


class DetectorStage(Stage[DetectionJob, DetectorStageSettings]):
    """Trains each detector in turn on all the shards, which keep their first N-best lists."""

    settings_type = DetectorStageSettings
    result_type = DetectionResult

    def run(self, watch: Watch = watch_nothing) -> Result:
        self.show(0, note := "preparing")
        data = stage_data(self.context, self.name)
        members, starts = _classes(self.context, data), load_detectors(self.start_model)
        adopt_steps(self.pool, starts[0].recognizer.steps, starts[0].recognizer.grammar)
        decoder = starts[0].recognizer.decoder  # all have one grammar and topology
        parts = [OneDetector(self, index, start, decoder) for index, start in enumerate(starts)]

        results, detectors, self.steps = {}, [], len(starts) + 1
        for index, (start, part) in enumerate(zip(starts, parts, strict=True)):
            self.show(index, note)
            result = results[start.name] = part.finished() or part.run()
            best = Checkpoint[AcousticModel].load(part.folder / names.CHECKPOINT_FILE).best
            recognizer = replace(start.recognizer, model=best)
            detectors.append(replace(start, recognizer=recognizer, bias=Bias(**result.tuned)))
            score = f"{shown(result.metric)} {result.dev_curve[result.best_iteration]:.2f}"
            note = f"{start.name}: dev {score} at iteration {result.best_iteration}"
        self.show(len(starts), note)
        save_detectors(self.model_folder, detectors, shared=False)

        by_split = {}
        for split in data.splits:
            by_split[split] = summed([Outcomes.load(each.folder, split) for each in parts])
            by_split[split].save(self.folder, split)
            write_references(data, split, self.folder)
        on_dev = data.occurrences("dev")
        weights = [sum(on_dev[phone] for phone in members[name]) for name in results]
        stored = merged(list(results.values()), weights)
        stored["skipped"] = max(each.skipped for each in results.values())  # all read the same data
        classes = {
            k: {"phones": members[k], **r.model_dump(include=OWN_KEYS)} for k, r in results.items()
        }
        return self.finish(with_scores(stored, classes, by_split, self.settings.metric))

    def pooled_scores(self, folds: Folds) -> Json:
        return _pooled(self.name, folds, {}, self.settings.metric)

    def learned_filters(self) -> dict[str, Filterbanks | None]:
        detectors = load_detectors(self.model_folder)
        return {each.name: each.recognizer.model.filters for each in detectors}


class OneDetector(TrainedStage[DetectionJob, DetectorStageSettings, AcousticModel]):
    """The training of one class's model, which stops on dev by the score of that class."""

    def __init__(self, stage: DetectorStage, index: int, start: Detector, decoder: Decoder) -> None:
        super().__init__(stage.context, stage.name)
        self.folder = stage.folder / DETECTORS / folder_name(index, start.name)
        self.model_folder = self.folder / names.MODEL_FOLDER
        self._start, self._decoder = start, decoder

    def show(self, done: int, note: str) -> None:
        """The stage's progress counts detectors, not their iterations."""

    def set_up(self) -> None:
        start, score, bias = self._start, self.settings.metric, self.settings.bias
        data = self.data = stage_data(self.context, self.name)
        self.metric = score.name
        classes = {start.name: _classes(self.context, self.data)[start.name]}
        candidates = [
            Candidate(each._asdict(), replace(start, bias=each).decoder(self._decoder))
            for each in (bias.candidates() if bias else [start.bias])
        ]
        self._evaluator = ClassEvaluator(self.pool, data, candidates, score.name, classes, score)

    def first_checkpoint(self) -> Checkpoint[AcousticModel]:
        start, in_class = self._start.recognizer.model, self._start.class_states()
        model = with_filterbanks(self.pool, self.job, self.settings, start, in_class)
        # The start ranks paths as `model` does, and its search can serve every detector.
        return Checkpoint(model, supervisor=start, best=model)

    def trainer(self, model: AcousticModel) -> HmmTrainer:
        keys, data = self.settings.criterion, self.data
        labels = tuple(next(iter(data.scored([word])), None) for word in data.lexicon.words)
        members = self._evaluator.classes[self._start.name]
        target = TargetClass(labels, members, self.settings.metric)
        criterion = keys.criterion(target) if isinstance(keys, DetectorKeys) else keys
        space = self._decoder.space_at(criterion.acoustic_scale)
        return HmmTrainer(self.pool, criterion, self.settings.optimizer, space)

    def score_dev(self, model: AcousticModel) -> DevScore:
        return self._evaluator.score_dev(model)

    def save_best(self, state: Checkpoint[AcousticModel]) -> None:
        """The stage stores all detectors together, so one is stored alone only if it diverges."""
        if state.model.has_diverged():
            best = replace(self._start.recognizer, model=state.best)
            save_detectors(self.model_folder, [replace(self._start, recognizer=best)], shared=True)

    def score_best(self, state: Checkpoint[AcousticModel]) -> Json:
        for split in self.data.splits:
            self._evaluator.transcribe(split, state, self.folder)
        return {}


TASK = Task(DetectionJob, (SharedDetectorStage, DetectorStage), DetectionErrors)
