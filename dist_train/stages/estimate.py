"""A rough estimate of a job's time and memory, from the sizes of its data and its models.

The constants are round figures, most from passes timed on Mini LibriSpeech on one core. Those for
memory are guesses.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

from dist_train.cluster.shard import TRAINING_SPLITS, count_frames
from dist_train.config.job import Cost
from dist_train.config.recognizer import HmmJob, HmmStageSettings, RecognizerSettings, network_of
from dist_train.config.stage import StageSettings
from dist_train.corpus.lexicon import phone_lexicon
from dist_train.decoding.search import MAX_ACTIVE, STARTS_PER_TOKEN
from dist_train.models.neural.settings import NetworkSettings
from dist_train.training.dataset import FIRST_PASS_NGRAMS, Dataset, scored_labels
from dist_train.training.train_sample import shortest, train_sample

# Microseconds for each frame.
PASS, PASS_PER_STATE = 3.5, 0.001  # of maximum likelihood, or of alignment
FLAT_START = 40.0  # in all, as nothing can be pruned until the states differ
LATTICE_PASSES = 3.0  # a discriminative pass, in those of maximum likelihood
DETECTOR_PASSES = 0.2  # likewise; a detector scores only the frames that its lists dispute
REFILTERING = 2.0  # in each pass that learns filters
SCORING_PER_GAUSSIAN, SEARCH_PER_TOKEN = 0.006, 0.1
LDA, FMLLR = 15.0, 12.0
NETWORK_PER_WEIGHT, LATTICE_FREE = 1.3e-4, 80.0  # in training, for a frame of the network's
# Bytes.
PROCESS, SEARCH_BUFFERS = 0.4 * 2**30, 0.1 * 2**30
PER_WORD, PER_NGRAM, PER_FIRST_PASS_NGRAM = 2500, 110, 260
TORCH = 0.6 * 2**30  # with a batch of the built-in network
PER_CELL = 6 * 8  # of the longest utterance's [frames, states]


def described(folds: Sequence[Cost]) -> str:
    seconds, peak = sum(each.seconds for each in folds), max(each.peak_bytes for each in folds)
    minutes = max(round(seconds / 60), 1)
    time = f"{seconds / 3600:.1f} hours" if minutes > 90 else f"{minutes} min"
    return (
        f"A rough estimate: {time} on one core, which workers share, and "
        f"{peak / 2**30:.1f} GiB for the driver and at most that for each worker."
    )


class _Model(NamedTuple):
    states: int
    gaussians: int

    @property
    def one_pass(self) -> float:
        return PASS + PASS_PER_STATE * self.states

    def search(self, words: int, cap: int | None) -> float:
        """The cost of a frame's search. Its tokens grow more slowly than the vocabulary."""
        tokens = min(1.5 * words**0.6, cap or MAX_ACTIVE)
        return float(SCORING_PER_GAUSSIAN * self.gaussians + SEARCH_PER_TOKEN * tokens)


def estimate_hmms(job: HmmJob, data: Dataset) -> Cost:
    costs, models = _Costs(job, data), dict[str | None, _Model]()
    states = job.model.states_per_phone * len(data.lexicon.phones)
    models[None], microseconds = _Model(states, states), 0.0
    for name in job.stages:
        stage = _as_recognizer(job.stages[name])
        start = models[stage.start]
        states = stage.tree.states if stage.tree else start.states
        if network := network_of(job.lineage(name)):
            models[name] = _Model(states, 0)
            microseconds += costs.of_network(name, network, start, models[name])
        else:
            gaussians = states if stage.tree or stage.lda else start.gaussians
            models[name] = _Model(states, max(gaussians, getattr(stage.optimizer, "gaussians", 0)))
            microseconds += costs.of_stage(name, start, models[name])

    longest = max(each.entry.frames for examples in data.sets.values() for each in examples)
    ngrams = [model.size if model else 0 for model in (data.corpus_lm, data.rescoring_lm)]
    first_pass = min(ngrams[0], job.decode.first_pass_ngrams or FIRST_PASS_NGRAMS)
    language = PER_WORD * len(data.lexicon.words) + PER_NGRAM * sum(ngrams)
    cells = longest * max(model.states for model in models.values())
    largest_step = max(PER_FIRST_PASS_NGRAM * first_pass, PER_CELL * cells + SEARCH_BUFFERS)
    process = PROCESS + TORCH * bool(job.further_frontends)
    return Cost(1e-6 * microseconds, process + language + largest_step)


def _as_recognizer(stage: StageSettings) -> RecognizerSettings:
    """View any stage as a recognizer with its criterion, which costs about as much."""
    return RecognizerSettings.model_construct(**dict(stage))


class _Costs:
    """The time that a job's stages take, in microseconds."""

    def __init__(self, job: HmmJob, data: Dataset) -> None:
        self._job, self._data, train = job, data, data.sets["train"]
        self._training = [each for split in TRAINING_SPLITS for each in data.sets[split]]
        self._dev, self._test = count_frames(data.sets["dev"]), count_frames(data.sets["test"])
        sample = train_sample(train, job.frontend.shift_ms)
        self._scored = count_frames([e for e in train if sample is None or e.id in sample.minutes])
        self._training_words = len({word for each in train for word in each.words})
        self._words = len(data.corpus_lm.vocabulary if data.corpus_lm else data.lexicon.words)
        self._searched: set[object] = set()

    def of_stage(self, name: str, start: _Model, model: _Model) -> float:
        stage = _as_recognizer(own := self._job.stages[name])
        cap = self._job.decoding(name).max_active
        phones = phone_lexicon(self._data.lexicon)
        in_phones = self._job.phone_source(name) is not None
        words = len(phones.words) if in_phones else self._words
        labels = scored_labels(phones, self._data.folding) if in_phones else self._data.labels
        models = cast(HmmStageSettings, own).count_models(self._job, labels)
        weight = DETECTOR_PASSES if own.has_class else LATTICE_PASSES
        one_pass = model.one_pass * (weight if stage.criterion.discriminative else 1)
        one_pass += REFILTERING * bool(stage.optimizer.learns_filters)
        per_frame = models * (stage.iterations + 1) * one_pass
        total = self._frames(stage) * (per_frame + self._setting_up(stage, start, models))
        if stage.fmllr:
            total += (self._dev + self._test) * start.search(words, cap)
        if stage.scored:
            dev = len(stage.dev_iterations) * self._dev
            total += models * model.search(words, cap) * (dev + self._test + self._scored)
        return total

    def of_network(
        self, name: str, network: NetworkSettings, start: _Model, model: _Model
    ) -> float:
        """A user's module counts as the built-in one."""
        stage = _as_recognizer(own := self._job.stages[name])
        weights = network.width * (8 * network.width * network.layers + model.states)
        training = NETWORK_PER_WEIGHT * weights + LATTICE_FREE * (stage.criterion.name == "lf_mmi")
        search = training / 3 + model.search(self._words, self._job.decoding(name).max_active)
        models = cast(HmmStageSettings, own).count_models(self._job, self._data.labels)
        total = self._frames(stage) * (models * stage.iterations * training + search / 2)
        if stage.scored:
            dev = len(stage.dev_iterations) * self._dev
            total += models * search * (dev + self._test + self._scored)
        aligning = self._frames(stage) * (start.one_pass + FMLLR) * bool(stage.network)
        return total / network.subsampling + aligning

    def _frames(self, stage: RecognizerSettings) -> int:
        if stage.shortest is None:
            return count_frames(self._training)
        chosen = shortest(self._data.sets["train"], stage.shortest)
        return count_frames([each for each in self._training if each.id in chosen])

    def _setting_up(self, stage: RecognizerSettings, start: _Model, models: int) -> float:
        cost = FLAT_START * (stage.start is None) + LDA * bool(stage.lda)
        cost += (FMLLR + start.one_pass) * bool(stage.fmllr)
        cost += 2 * start.one_pass * bool(stage.tree or stage.lda)
        criterion = stage.criterion
        if not criterion.discriminative:
            return cost
        lattice = getattr(criterion, "lattice", None)
        cap = lattice.max_active if lattice else STARTS_PER_TOKEN * MAX_ACTIVE
        searched = stage.start, stage.language_model, stage.shortest
        key = searched, criterion.acoustic_scale, lattice or criterion.name
        renewals = sum(map(criterion.renews_at, range(stage.iterations)))
        searches = (key not in self._searched) + models * renewals  # all share the first
        self._searched.add(key)
        return float(cost + searches * start.search(self._training_words, cap))
