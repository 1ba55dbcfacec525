"""A stage in which each detector trains a model of its own, and stops on dev by its own score."""

import time
from dataclasses import dataclass, replace
from pathlib import Path

from dist_train.cluster.pool import Pool
from dist_train.common.storage import Json, read_json, write_json
from dist_train.criteria.detection import DetectorCriterion, Target
from dist_train.decoding.decoder import Decoder
from dist_train.experiments import names
from dist_train.experiments.dataset import Dataset
from dist_train.experiments.evaluation import Candidate, Detecting, Evaluator
from dist_train.experiments.iterating import iterate, merged_entries, training_entry
from dist_train.experiments.job import Job
from dist_train.experiments.outcomes import Outcomes, summed
from dist_train.experiments.progress import Report
from dist_train.experiments.starting import with_filterbanks
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.tasks.classes import Classes
from dist_train.tasks.detection import Bias, Detector
from dist_train.tasks.detector_files import folder_name, load_detectors, save_detectors
from dist_train.training.checkpoint import Checkpoint
from dist_train.training.feature_steps import adopt_steps
from dist_train.training.hmm_trainer import HmmTrainer

OWN_KEYS = ("best_iteration", "seconds", "tuned", "objective", "curves")  # of a class's entry


@dataclass(frozen=True)
class DetectorStage:
    """Detectors take turns on all the shards, which keep their features and first N-best lists."""

    job: Job
    name: str
    data: Dataset
    pool: Pool
    out: Path
    classes: Classes

    def train_and_score(self, report: Report) -> Json:
        stage, folder = self.job.stages[self.name], self.out / self.name
        starts = load_detectors(self.out / str(stage.start) / names.MODEL_FOLDER)
        adopt_steps(self.pool, starts[0].recognizer.steps, starts[0].recognizer.grammar)
        decoder = starts[0].recognizer.decoder()  # all have one grammar and topology
        folders = [folder / names.DETECTORS / folder_name(i, s.name) for i, s in enumerate(starts)]

        entries, detectors, note = {}, [], "preparing"
        for index, (start, own) in enumerate(zip(starts, folders, strict=True)):
            report(self.name, index, len(starts) + 1, note)
            if not (path := own / names.RESULT_FILE).exists():
                write_json(path, names.RESULT_VERSION, self._train_one(start, decoder, own))
            entry = entries[start.name] = read_json(path, names.RESULT_VERSION)
            model = Checkpoint.load(own / names.CHECKPOINT_FILE, GmmHmm).best
            recognizer = replace(start.recognizer, model=model)
            detectors.append(replace(start, recognizer=recognizer, bias=Bias(**entry["tuned"])))
            metric, chosen = stage.metric.name, entry["best_iteration"]
            score = entry["curves"][f"dev_{metric}"][chosen]
            note = f"{start.name}: dev {names.shown(metric)} {score:.2f} at iteration {chosen}"
        report(self.name, len(starts), len(starts) + 1, note)

        save_detectors(folder / names.MODEL_FOLDER, detectors, shared=False)
        for role in self.data.roles:
            summed([Outcomes.load(own, role) for own in folders]).save(folder, role)
        on_dev = self.data.occurrences("dev")
        weights = [sum(on_dev[phone] for phone in self.classes[name]) for name in entries]
        classes = {
            name: {"phones": self.classes[name], **{key: entry[key] for key in OWN_KEYS}}
            for name, entry in entries.items()
        }
        skipped = max(entry["skipped"] for entry in entries.values())  # all read the same data
        merged = merged_entries(list(entries.values()), weights)
        return merged | {"skipped": skipped, "classes": classes}

    def _train_one(self, start: Detector, decoder: Decoder, folder: Path) -> Json:
        job, stage, data = self.job, self.job.stages[self.name], self.data
        if (folder / names.CHECKPOINT_FILE).exists():
            state = Checkpoint.load(folder / names.CHECKPOINT_FILE, GmmHmm)
        else:
            model = with_filterbanks(self.pool, job, stage, start.recognizer.model, start)
            # The start ranks paths as `model` does, and its search can serve every detector.
            state = Checkpoint(model, supervisor=start.recognizer.model, best=model)
        candidates = [
            Candidate(bias._asdict(), replace(start, bias=bias).decoder(decoder))
            for bias in (stage.bias.candidates() if stage.bias else [start.bias])
        ]
        members = self.classes[start.name]
        detecting = Detecting({start.name: members}, stage.metric)
        evaluator = Evaluator(self.pool, data, candidates, detecting)

        criterion = stage.criterion
        if isinstance(criterion, DetectorCriterion):
            labels = tuple(next(iter(data.scored([word])), None) for word in data.lexicon.words)
            criterion = criterion.aimed_at(Target(labels, members, stage.metric))
        own = self.pool, criterion, stage.optimizer, decoder.space_at(criterion.acoustic_scale)
        trainer = HmmTrainer(*own, score_dev=evaluator.score_dev)

        def keep_best() -> None:
            best = replace(start, recognizer=replace(start.recognizer, model=state.best))
            save_detectors(folder / names.MODEL_FOLDER, [best], shared=True)

        for _ in iterate(job, self.name, trainer, state, data.training_size, folder, keep_best):
            pass

        started = time.perf_counter()
        entry = training_entry(job, self.name, state, evaluator.metric)
        for role in self.data.roles:
            evaluator.transcribe(role, state.best, entry["tuned"], folder)
        entry["seconds"] += time.perf_counter() - started
        return entry
