"""What a stage starts from: a model, and the steps that lead from the features to it."""

import logging
from dataclasses import replace

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.common.errors import UserError
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.phone_classes import read_phone_classes
from dist_train.decoding.grammar import Grammar
from dist_train.experiments.job import Job, Stage
from dist_train.models.filterbanks import Filterbanks, FilterbankSettings
from dist_train.models.gmm_hmm import SMALLEST_VARIANCE, GmmHmm, flat_start
from dist_train.models.questions import Questions
from dist_train.models.topology import monophones, state_links
from dist_train.models.transforms import Transform
from dist_train.models.tying import MOST_PHONES
from dist_train.tasks.adaptation import Adaptation, Step
from dist_train.tasks.alignment import Aligner
from dist_train.tasks.detection import Detector
from dist_train.tasks.recognizer import Recognizer
from dist_train.training.aligned import align_training
from dist_train.training.feature_steps import adopt_steps
from dist_train.training.passes import feature_moments
from dist_train.training.rebuilding import estimate_projection, restart_model

log = logging.getLogger(__name__)


def starting_point(
    pool: Pool, job: Job, stage: Stage, grammar: Grammar, start: Recognizer | None
) -> tuple[tuple[Step, ...], GmmHmm]:
    """In the order in which they apply: the start's steps, then `fmllr`, `lda` and `tree`."""
    if start is None and job.model.load:
        start = Recognizer.load(job.model.load)
    if start is None:
        adopt_steps(pool, (), grammar)
        return (), _flat_model(pool, job, grammar.lexicon)
    steps, model = start.steps, start.model
    if stage.fmllr:
        steps += (Adaptation(model, start.weights, start.beam, stage.fmllr, start.max_active),)
    adopt_steps(pool, steps, grammar)
    if not (stage.lda or stage.tree):
        return steps, with_filterbanks(pool, job, stage, model)

    align_training(pool, Aligner(grammar, model))
    if stage.lda:
        projected = any(isinstance(step, Transform) for step in steps)
        # Splicing makes the deltas redundant.
        columns = model.means.shape[1] if projected else job.frontend.cepstra
        steps += (estimate_projection(pool, columns, stage.lda),)
        adopt_steps(pool, steps, grammar)
    questions = given_questions(stage, grammar.lexicon)
    return steps, restart_model(
        pool, model.topology, job.model.variance_floor, stage.tree, questions
    )


def with_filterbanks(
    pool: Pool, job: Job, stage: Stage, model: GmmHmm, detector: Detector | None = None
) -> GmmHmm:
    """If the stage learns filters: each state keeps its own, so banks may split but not join."""
    if not stage.optimizer.learns_filters or (model.filters and not stage.filterbank):
        return model
    settings, of_state = stage.filterbank or FilterbankSettings(), np.zeros(model.num_states, int)
    had = model.filters or Filterbanks.first(
        job.frontend, model.num_states, settings.offset, np.stack(feature_moments(pool))
    )
    if detector and settings.sharing != "all":
        own = 1 + state_links(model.topology) * (settings.sharing == "state")
        of_state = own * detector.class_states()
    banks, of_state = np.unique(np.c_[had.of_state, of_state], axis=0, return_inverse=True)
    filters = had.copied(banks[:, 0], of_state.ravel())._replace(offset=settings.offset)
    return replace(model, filters=filters)


def given_questions(stage: Stage, lexicon: Lexicon) -> Questions | None:
    """Also refuses a tree that cannot be built, so it is worth calling before any training."""
    if stage.tree and len(lexicon.phones) > MOST_PHONES:
        raise UserError(
            f"the lexicon has {len(lexicon.phones)} phones, past the limit of {MOST_PHONES} for a "
            "stage with a tree"
        )
    if not (stage.tree and stage.tree.questions):
        return None
    classes = read_phone_classes(stage.tree.questions, lexicon.phones)
    return np.array([[phone in members for phone in lexicon.phones] for members in classes])


def _flat_model(pool: Pool, job: Job, lexicon: Lexicon) -> GmmHmm:
    silence = lexicon.phone_ids[lexicon.silence]
    sizes = [job.model.states_per_phone] * len(lexicon.phones)
    sizes[silence] = job.model.silence_states
    mean, variance = feature_moments(pool)
    if constant := np.count_nonzero(variance < SMALLEST_VARIANCE):
        log.warning("%d of the %d features are constant; is the audio silent?", constant, len(mean))
    return flat_start(monophones(sizes, silence), mean, variance, job.model.variance_floor)
