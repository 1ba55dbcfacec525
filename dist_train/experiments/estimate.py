"""A rough estimate of a job's time and memory, from the sizes of its data and its models.

The constants are round figures, most from passes timed on Mini LibriSpeech on one core. Those for
memory and for classifiers are guesses.
"""

from collections.abc import Iterable
from typing import NamedTuple

from dist_train.cluster.shard import TRAINING_ROLES, count_frames
from dist_train.corpus.lexicon import phone_lexicon
from dist_train.decoding.search import MAX_ACTIVE, STARTS_PER_TOKEN
from dist_train.experiments.classifier_job import ClassifierJob
from dist_train.experiments.dataset import FIRST_PASS_NGRAMS, Dataset, scored_labels
from dist_train.experiments.job import Job, Stage
from dist_train.experiments.train_sample import train_sample
from dist_train.tasks.classes import asked_classes

# Microseconds for each frame.
PASS, PASS_PER_STATE = 3.0, 0.003  # of maximum likelihood, or of alignment
FLAT_START = 40.0  # in all, as nothing can be pruned until the states differ
LATTICE_PASSES = 2.0  # a discriminative pass, in those of maximum likelihood
SCORING_PER_GAUSSIAN, SEARCH_PER_TOKEN = 0.004, 0.08
LDA, FMLLR = 25.0, 15.0
CLASSIFYING = 5.0
# Bytes.
PROCESS, SEARCH_BUFFERS = 0.4 * 2**30, 0.1 * 2**30
PER_WORD, PER_NGRAM, PER_FIRST_PASS_NGRAM = 2500, 110, 260
PER_CELL = 6 * 8  # of the longest utterance's [frames, states]


class Estimate(NamedTuple):
    seconds: float  # on one core
    peak_bytes: float  # of one process

    def described(self) -> str:
        minutes = max(round(self.seconds / 60), 1)
        time = f"{self.seconds / 3600:.1f} hours" if minutes > 90 else f"{minutes} min"
        return (
            f"A rough estimate: {time} on one core, which workers share, and "
            f"{self.peak_bytes / 2**30:.1f} GiB for the driver and at most that for each worker."
        )


class _Model(NamedTuple):
    states: int
    gaussians: int

    @property
    def one_pass(self) -> float:
        return PASS + PASS_PER_STATE * self.states

    def search(self, words: int, cap: int | None) -> float:
        """The tokens within a usual beam grow more slowly than the vocabulary."""
        tokens = min(8.0 * words**0.6, cap or MAX_ACTIVE)
        return float(SCORING_PER_GAUSSIAN * self.gaussians + SEARCH_PER_TOKEN * tokens)


def estimate(job: Job | ClassifierJob, folds: Iterable[Dataset]) -> Estimate:
    """For a run that starts from nothing but the features."""
    each = [_of_hmms(job, d) if isinstance(job, Job) else _of_classifier(job, d) for d in folds]
    return Estimate(sum(own.seconds for own in each), max(own.peak_bytes for own in each))


def _of_classifier(job: ClassifierJob, data: Dataset) -> Estimate:
    frames = sum(map(count_frames, data.sets.values()))
    passes = sum(stage.iterations + 2 for stage in job.stages.values())
    return Estimate(1e-6 * CLASSIFYING * frames * passes, PROCESS)


def _of_hmms(job: Job, data: Dataset) -> Estimate:
    costs, models = _Costs(job, data), dict[str | None, _Model]()
    states = job.model.states_per_phone * len(data.lexicon.phones)
    models[None], microseconds = _Model(states, states), 0.0
    for name, stage in job.stages.items():
        start = models[stage.start]
        states = stage.tree.states if stage.tree else start.states
        gaussians = states if stage.tree or stage.lda else start.gaussians
        models[name] = _Model(states, max(gaussians, getattr(stage.optimizer, "gaussians", 0)))
        microseconds += costs.of_stage(name, start, models[name])

    longest = max(each.entry.frames for examples in data.sets.values() for each in examples)
    ngrams = [model.size if model else 0 for model in (data.corpus_lm, data.rescoring_lm)]
    first_pass = min(ngrams[0], job.decode.first_pass_ngrams or FIRST_PASS_NGRAMS)
    language = PER_WORD * len(data.lexicon.words) + PER_NGRAM * sum(ngrams)
    cells = longest * max(model.states for model in models.values())
    largest_step = max(PER_FIRST_PASS_NGRAM * first_pass, PER_CELL * cells + SEARCH_BUFFERS)
    return Estimate(1e-6 * microseconds, PROCESS + language + largest_step)


class _Costs:
    """In microseconds."""

    def __init__(self, job: Job, data: Dataset) -> None:
        self._job, self._data, train = job, data, data.sets["train"]
        self._training = sum(count_frames(data.sets[role]) for role in TRAINING_ROLES)
        self._dev, self._test = count_frames(data.sets["dev"]), count_frames(data.sets["test"])
        sample = train_sample(train, job.frontend.shift_ms)
        self._scored = count_frames([e for e in train if sample is None or e.id in sample.minutes])
        self._training_words = len({word for each in train for word in each.words})
        self._words = len(data.corpus_lm.vocabulary if data.corpus_lm else data.lexicon.words)
        self._searched: set[object] = set()

    def of_stage(self, name: str, start: _Model, model: _Model) -> float:
        stage, cap = self._job.stages[name], self._job.decoding(name).max_active
        phones = phone_lexicon(self._data.lexicon)
        in_phones = any(each.units for each in self._job.lineage(name))
        words = len(phones.words) if in_phones else self._words
        passes = (stage.iterations + 1) * (LATTICE_PASSES if stage.criterion.discriminative else 1)
        per_frame = passes * model.one_pass + self._setting_up(stage, start)
        total = self._training * per_frame
        if stage.fmllr:
            total += (self._dev + self._test) * start.search(words, cap)
        if stage.scored:
            dev = (len(stage.dev_iterations) + 1) * self._dev
            total += model.search(words, cap) * (dev + self._test + self._scored)
        if stage.per_detector and self._job.detection:
            labels = scored_labels(phones, self._data.folding) if in_phones else self._data.labels
            total *= len(asked_classes(self._job.detection, labels)[0])
        return total

    def _setting_up(self, stage: Stage, start: _Model) -> float:
        cost = FLAT_START * (stage.start is None) + LDA * bool(stage.lda)
        cost += (FMLLR + start.one_pass) * bool(stage.fmllr)
        cost += 2 * start.one_pass * bool(stage.tree or stage.lda)
        criterion = stage.criterion
        if not criterion.discriminative:
            return cost
        lattice = getattr(criterion, "lattice", None)
        cap = lattice.max_active if lattice else STARTS_PER_TOKEN * MAX_ACTIVE
        key = stage.start, stage.language_model, criterion.acoustic_scale, lattice or criterion.name
        searches = (key not in self._searched) + sum(
            map(criterion.renews_at, range(stage.iterations))
        )
        self._searched.add(key)
        return float(cost + searches * start.search(self._training_words, cap))
