"""The stage in which each class gets a model of its own."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

from dist_train.common import names
from dist_train.common.arrays import grouped
from dist_train.common.progress import Watch, watch_nothing
from dist_train.common.storage import Json
from dist_train.criteria.base import Criterion
from dist_train.models.acoustic import AcousticModel
from dist_train.models.filterbanks import Filterbanks
from dist_train.results.pooling import Folds, merged
from dist_train.results.result import Result
from dist_train.stages.base import Stage, TrainedStage
from dist_train.stages.detection.evaluation import (
    ClassEvaluator,
    Decoded,
    detected_classes,
    word_labels,
)
from dist_train.stages.detection.job import DetectionJob, DetectorStageSettings
from dist_train.stages.detection.results import DetectionResult, pooled_classes
from dist_train.stages.detection.starting import FirstModels
from dist_train.stages.evaluation import Candidate, write_references
from dist_train.stages.references import stage_data
from dist_train.tasks.detection.base import DetectorKeys, TargetClass
from dist_train.tasks.detection.detector import (
    Bias,
    Detector,
    folder_name,
    load_detectors,
    save_detectors,
)
from dist_train.tasks.detection.outcomes import Outcomes, summed, with_scores
from dist_train.training.adapting import adopt_steps
from dist_train.training.checkpoint import Checkpoint, DevScore
from dist_train.training.team import TeamTrainer
from dist_train.training.train_sample import shortest, train_sample

DETECTORS = "detectors"  # in a stage's folder, with a folder like a stage's for each detector
OWN_KEYS = {"best_iteration", "seconds", "tuned", "objective", "curves"}  # of a class's result
TEAM_GAUSSIANS = 100_000  # whose models and statistics are held at once: about 1 GB


class DetectorStage(Stage[DetectionJob, DetectorStageSettings]):
    """Trains the detectors in teams, each of which shares its N-best lists and its passes."""

    settings_type = DetectorStageSettings
    result_type = DetectionResult

    def run(self, watch: Watch = watch_nothing) -> Result:
        self.show(0, "preparing")
        self.data = stage_data(self.context, self.name)
        self.sample = train_sample(self.context.data.sets["train"], self.job.frontend.shift_ms)
        starts = load_detectors(self.start_model)
        first = starts[0].recognizer  # all have its features, its grammar and its topology
        adopt_steps(self.pool, first.steps, first.grammar, first.frontend.stacking)
        self.decoder = first.decoder
        self.first_models = FirstModels(self.pool, self.job, self.settings)
        self.decoded: Decoded = {}
        parts = [OneDetector(self, index, start) for index, start in enumerate(starts)]
        self.steps = len(parts) * (self.settings.iterations + 2) + 1
        for team in self._teams([each for each in parts if not each.finished()]):
            for note in self._train(team):
                self.show(sum(each.done for each in parts), note)
        save_detectors(self.model_folder, [each.chosen() for each in parts], shared=False)
        return self.finish(self._summary(parts))

    def _teams(self, parts: Sequence["OneDetector"]) -> Iterator[Sequence["OneDetector"]]:
        """Group the detectors whose competitors are all searched by the same model."""
        renews = any(map(self.settings.criterion.renews_at, range(self.settings.iterations + 1)))
        for alike in grouped(parts, lambda each: id(each.start.recognizer)).values():
            size = 1 if renews else max(TEAM_GAUSSIANS // alike[0].start.recognizer.model.size, 1)
            yield from (alike[first : first + size] for first in range(0, len(alike), size))

    def _train(self, team: Sequence["OneDetector"]) -> Iterator[str]:
        """Train and score a team, and yield a note on each step of a member."""
        states, preparing = [], []
        for part in team:
            started = time.perf_counter()
            states.append(part.resume())
            preparing.append(time.perf_counter() - started)
        trainer, criteria = team[0].trainer(states[0].model), [each.criterion for each in team]
        for index, iteration in trainer.iterate_together(
            criteria, states, self.settings.iterations
        ):
            team[index].record(states[index], iteration, watch_nothing)
            yield team[index].note
        for part, state, seconds in zip(team, states, preparing, strict=True):
            seconds += sum(record.seconds for record in state.history)
            part.conclude(state, time.perf_counter() - seconds)
            yield f"{part.start.name}: dev chose iteration {state.best_iteration}"

    def _summary(self, parts: Sequence["OneDetector"]) -> Json:
        """Join the detectors' results and their counts, and return the keys of the stage's."""
        data, members, by_split = self.data, detected_classes(self.context, self.data), {}
        results = {each.start.name: cast(Result, each.finished()) for each in parts}
        for split in data.splits:
            by_split[split] = summed([Outcomes.load(each.folder, split) for each in parts])
            by_split[split].save(self.folder, split)
            scored = data.references(split, set(by_split[split].utterances))
            write_references(data, split, self.folder, scored)
        on_dev = data.occurrences("dev")
        weights = [sum(on_dev[phone] for phone in members[name]) for name in results]
        stored = merged(list(results.values()), weights)
        stored["skipped"] = max(each.skipped for each in results.values())  # all read the same data
        if self.sample and "train" in data.splits:
            stored["train_sample"] = self.sample.description(data.sets["train"])
        classes = {
            k: {"phones": members[k], **r.model_dump(include=OWN_KEYS)} for k, r in results.items()
        }
        return with_scores(stored, classes, by_split, self.settings.metric)

    def pooled_scores(self, folds: Folds) -> Json:
        return pooled_classes(self.name, folds, {}, self.settings.metric)

    def learned_filters(self) -> dict[str, Filterbanks | None]:
        detectors = load_detectors(self.model_folder)
        return {each.name: each.recognizer.model.filters for each in detectors}


class OneDetector(TrainedStage[DetectionJob, DetectorStageSettings, AcousticModel]):
    """The training of one class's model, which stops on dev by the score of that class."""

    def __init__(self, stage: DetectorStage, index: int, start: Detector) -> None:
        super().__init__(stage.context, stage.name)
        self.folder = stage.folder / DETECTORS / folder_name(index, start.name)
        self.model_folder = self.folder / names.MODEL_FOLDER
        self.start, self.done, self.note, self._stage = start, 0, "", stage

    def show(self, done: int, note: str) -> None:
        """Keep the progress for the stage, which shows the sum of its detectors'."""
        self.done, self.note = done, f"{self.start.name}: {note}"

    def set_up(self) -> None:
        start, score, bias = self.start, self.settings.metric, self.settings.bias
        data, self.metric = self._stage.data, score.name
        self.data, members = data, detected_classes(self.context, data)[start.name]
        candidates = [
            Candidate(each._asdict(), replace(start, bias=each).decoder(self._stage.decoder))
            for each in (bias.candidates() if bias else [start.bias])
        ]
        classes = {start.name: members}
        self._evaluator = ClassEvaluator(
            self.pool, data, candidates, score.name, classes, score, self._stage.decoded
        )
        keys, target = self.settings.criterion, TargetClass(word_labels(data), members, score)
        self.criterion: Criterion[Any] = (
            keys.criterion(target) if isinstance(keys, DetectorKeys) else keys
        )

    def first_checkpoint(self) -> Checkpoint[AcousticModel]:
        model = self._stage.first_models.of(self.start)
        self._stage.decoded.setdefault(id(model), (model, {}))
        # The start makes the first search, which can then serve every detector.
        return Checkpoint(model, supervisor=self.start.recognizer.model, best=model)

    def trainer(self, model: AcousticModel) -> TeamTrainer:
        criterion, count = self.criterion, self.settings.shortest
        space = self._stage.decoder.space_at(criterion.acoustic_scale)
        only = shortest(self.data.sets["train"], count) if count else None
        return TeamTrainer(self.pool, criterion, self.settings.optimizer, space, only=only)

    def score_dev(self, model: AcousticModel) -> DevScore:
        return self._evaluator.score_dev(model)

    def save_best(self, state: Checkpoint[AcousticModel]) -> None:
        """The stage stores all detectors together, so one is stored alone only if it diverges."""
        if state.model.has_diverged():
            best = replace(self.start.recognizer, model=state.best)
            save_detectors(self.model_folder, [replace(self.start, recognizer=best)], shared=True)

    def score_best(self, state: Checkpoint[AcousticModel]) -> Json:
        sample = self._stage.sample
        for split in self.data.splits:
            only = sample.minutes if sample and split == "train" else None
            self._evaluator.transcribe(split, state, self.folder, only)
        return {}

    def chosen(self) -> Detector:
        """The detector with the model and the bias that dev chose, once it has finished."""
        state = Checkpoint[AcousticModel].load(self.folder / names.CHECKPOINT_FILE)
        recognizer = replace(self.start.recognizer, model=state.best)
        return replace(self.start, recognizer=recognizer, bias=Bias(**state.tuned))
