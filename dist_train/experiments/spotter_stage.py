"""A stage that trains a keyword spotter, and stops on dev by its recall at the wanted rate."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.common.errors import UserError
from dist_train.common.storage import Json
from dist_train.corpus.transcripts import write_trn
from dist_train.criteria.spotting import SpottingCriterion
from dist_train.decoding.space import Space
from dist_train.experiments import names
from dist_train.experiments.dataset import Dataset
from dist_train.experiments.evaluation import write_references
from dist_train.experiments.iterating import iterate, training_entry
from dist_train.experiments.job import Job
from dist_train.experiments.spots import Spots, spotting_entry
from dist_train.experiments.starting import with_filterbanks
from dist_train.experiments.timed_references import Said
from dist_train.graphs.keywords import Found, KeywordNetwork
from dist_train.models.garbage import with_garbage_state
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.optimizers.base import Optimizer
from dist_train.optimizers.em import ExpectationMaximisation
from dist_train.scoring import spotting
from dist_train.scoring.matching import match
from dist_train.tasks.recognizer import Recognizer
from dist_train.tasks.spotting import Spotter, SpottingSettings, spelled_keywords, with_garbage_word
from dist_train.training import passes
from dist_train.training.checkpoint import Checkpoint, DevScore
from dist_train.training.hmm_trainer import HmmTrainer

METRIC = "recall"


@dataclass(frozen=True)
class SpotterStage:
    job: Job
    settings: SpottingSettings
    name: str
    data: Dataset
    pool: Pool
    folder: Path
    said: dict[str, Said]  # by role, in the numbers of the data's lexicon

    def train_and_score(
        self, start: Recognizer, show: Callable[[Checkpoint[GmmHmm]], None]
    ) -> Json:
        job, stage, folder = self.job, self.job.stages[self.name], self.folder
        first = self._first_spotter(start)
        judge = _Judge(self, first, first.network())
        if (folder / names.CHECKPOINT_FILE).exists():
            state = Checkpoint.load(folder / names.CHECKPOINT_FILE, GmmHmm)
        else:
            state = Checkpoint.starting_from(first.recognizer.model)

        def keep_best() -> None:
            threshold = state.tuned["threshold"]
            best = replace(first.recognizer, model=state.best)
            replace(first, recognizer=best, threshold=threshold).save(folder / names.MODEL_FOLDER)

        assert isinstance(stage.criterion, SpottingCriterion)
        space = Space(first.recognizer.grammar.uniform(), state.model.topology)
        own = stage.criterion.spotting(judge.network), self._optimizer(state.model), space
        trainer = HmmTrainer(self.pool, *own, score_dev=judge.score_dev)
        for _ in iterate(
            job, self.name, trainer, state, self.data.training_size, folder, keep_best
        ):
            show(state)

        started, entry = time.perf_counter(), training_entry(job, self.name, state, METRIC)
        keep_best()
        by_role = {role: judge.write(role, state.best, entry["tuned"]) for role in self.data.roles}
        entry["seconds"] += time.perf_counter() - started
        return entry | spotting_entry(by_role, self.settings.twv_beta)

    def _first_spotter(self, start: Recognizer) -> Spotter:
        lexicon, model = with_garbage_word(start.grammar.lexicon), start.model
        if lexicon is not start.grammar.lexicon:
            model = with_garbage_state(model, *passes.feature_moments(self.pool))
        model = with_filterbanks(self.pool, self.job, self.job.stages[self.name], model)
        recognizer = replace(start, model=model, grammar=replace(start.grammar, lexicon=lexicon))
        keywords = spelled_keywords(self.settings.keywords, lexicon, "spotting.keywords")
        return Spotter(recognizer, tuple(keywords), self.settings.bonus)

    def _optimizer(self, model: GmmHmm) -> Optimizer:
        """The job counts the garbage model's Gaussians, and EM counts all."""
        optimizer = self.job.stages[self.name].optimizer
        if not isinstance(optimizer, ExpectationMaximisation):
            return optimizer
        total = int(model.first_gaussian[-2]) + optimizer.gaussians
        return optimizer.model_copy(update={"gaussians": total})


class _Judge:
    """Runs a model over a set, and matches what it finds with what was said."""

    def __init__(self, stage: SpotterStage, spotter: Spotter, network: KeywordNetwork) -> None:
        self.network, self._stage, self._keywords = network, stage, list(spotter.keywords)
        self._shift = spotter.recognizer.clock().shift
        # For each word of the two lexicons, its place among the keywords, or −1.
        self._found_as, said_as = (
            np.array([self._keywords.index(w) if w in self._keywords else -1 for w in words])
            for words in (spotter.lexicon.words, stage.data.lexicon.words)
        )
        self._said = {
            role: {
                key: each._replace(word=said_as[each.word]).only(said_as[each.word] >= 0)
                for key, each in said.items()
            }
            for role, said in stage.said.items()
            if role in stage.data.roles
        }
        if not any(len(each.word) for each in self._said["dev"].values()):
            raise UserError(
                "spotting.keywords: none is said in the dev set, so no threshold can be chosen; "
                "raise corpus.held_out_share"
            )

    def score_dev(self, model: GmmHmm) -> DevScore:
        trials, settings = self._trials("dev", self._find("dev", model)), self._stage.settings
        tuned = {
            "threshold": spotting.threshold_for_rate(trials, settings.false_alarms),
            "twv_threshold": spotting.threshold_for_value(trials, settings.twv_beta),
        }
        metrics = spotting.spotting_metrics(trials, tuned["threshold"])
        return DevScore(100 - metrics[METRIC], metrics, tuned)

    def write(self, role: str, model: GmmHmm, tuned: dict[str, float]) -> Spots:
        found, stage, threshold = self._find(role, model), self._stage, tuned["threshold"]
        heard = {key: each.spans.word[each.leads > threshold] for key, each in found.items()}
        said = {key: each.word for key, each in self._said[role].items()}
        hypotheses, references = (
            {key: [self._keywords[word] for word in words] for key, words in each.items()}
            for each in (heard, said)
        )
        write_trn(stage.folder / f"{role}.{names.HYPOTHESES}", hypotheses)
        write_references(stage.data, role, stage.folder, references)
        trials = self._trials(role, found)
        margins = trials._replace(score=trials.score - threshold)
        spots = Spots(list(found), self._keywords, margins, trials.score > tuned["twv_threshold"])
        spots.save(stage.folder, role)
        return spots

    def _find(self, role: str, model: GmmHmm) -> dict[str, Found]:
        network = self.network
        found = passes.each_scored(self._stage.pool, role, model, network.find, network.states)
        return {
            key: each._replace(spans=each.spans._replace(word=self._found_as[each.spans.word]))
            for key in self._said[role]
            for each in [found[key]]
        }

    def _trials(self, role: str, found: dict[str, Found]) -> spotting.Trials:
        frames = {each.id: each.entry.frames for each in self._stage.data.sets[role]}
        return spotting.joined(
            [
                spotting.Trials(
                    np.zeros(len(leads), np.int64),
                    spans.word,
                    leads,
                    match(spans, leads, said := self._said[role][key]),
                    np.bincount(said.word, minlength=len(self._keywords))[None],
                    np.array([frames[key] * self._shift]),
                )
                for key, (spans, _, leads) in found.items()
            ]
        )
