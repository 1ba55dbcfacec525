"""What a stage starts from: a model, and the steps that lead from the features to it."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dist_train.cluster.pool import Pool
from dist_train.common.errors import UserError
from dist_train.config.recognizer import HmmJob, HmmStageSettings, RecognizerSettings
from dist_train.corpus.lexicon import Lexicon
from dist_train.decoding.adaptation import Adaptation, Step
from dist_train.decoding.alignment import Aligner
from dist_train.decoding.grammar import Grammar
from dist_train.models.acoustic import AcousticModel
from dist_train.models.filterbanks import Filterbanks, FilterbankSettings
from dist_train.models.gmm.model import SMALLEST_VARIANCE, GmmHmm, flat_start
from dist_train.models.topology import monophones, state_links
from dist_train.models.transforms import Transform
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.training.adapting import adopt_steps
from dist_train.training.aligned import align_training
from dist_train.training.passes import feature_moments
from dist_train.training.rebuilding import estimate_projection, restart_model

log = logging.getLogger(__name__)


def starting_point(
    pool: Pool, job: HmmJob, stage: RecognizerSettings, grammar: Grammar, folder: Path | None
) -> tuple[tuple[Step, ...], AcousticModel]:
    """Return the feature steps and the first model of a stage that starts from this `folder`.

    The steps are in the order in which they apply: the start's, then `fmllr`, then `lda`.
    """
    if (folder := folder or job.model.load) is None:
        adopt_steps(pool, (), grammar)
        return (), _flat_model(pool, job, grammar.lexicon)
    start = Recognizer.load(folder)
    steps, model = start.steps, start.model
    if stage.fmllr:
        if not isinstance(model, GmmHmm):
            raise UserError(f"{folder}: fmllr needs Gaussians, and this model is a '{model.kind}'")
        steps += (Adaptation(model, start.weights, start.beam, stage.fmllr, start.max_active),)
    adopt_steps(pool, steps, grammar, start.frontend.stacking)
    if not (stage.lda or stage.tree):
        return steps, with_filterbanks(pool, job, stage, model)

    align_training(pool, Aligner(grammar, model))
    if stage.lda:
        projected = any(isinstance(step, Transform) for step in steps)
        # Splicing makes the deltas redundant.
        columns = model.state_means().shape[1] if projected else job.frontend.cepstra
        steps += (estimate_projection(pool, columns, stage.lda),)
        adopt_steps(pool, steps, grammar)
    questions = stage.questions(grammar.lexicon)
    floor = stage.variance_floor or job.model.variance_floor
    return steps, restart_model(pool, model.topology, floor, stage.tree, questions)


def with_filterbanks(
    pool: Pool,
    job: HmmJob,
    stage: HmmStageSettings,
    model: AcousticModel,
    in_class: NDArray[np.bool_] | None = None,
) -> AcousticModel:
    """Give the model the filterbanks that the stage learns. Banks may split, but never join.

    `in_class` marks the states of a detector's class, which may get banks of their own.
    """
    if not stage.optimizer.learns_filters or (model.filters and not stage.filterbank):
        return model
    settings, of_state = stage.filterbank or FilterbankSettings(), np.zeros(model.num_states, int)
    had = model.filters or Filterbanks.first(
        job.frontend, model.num_states, settings.offset, np.stack(feature_moments(pool))
    )
    if in_class is not None and settings.sharing != "all":
        own = 1 + state_links(model.topology) * (settings.sharing == "state")
        of_state = own * in_class
    banks, of_state = np.unique(np.c_[had.of_state, of_state], axis=0, return_inverse=True)
    filters = had.copied(banks[:, 0], of_state.ravel())._replace(offset=settings.offset)
    return replace(model, filters=filters)  # type: ignore[type-var]  # every model is a dataclass


def _flat_model(pool: Pool, job: HmmJob, lexicon: Lexicon) -> GmmHmm:
    silence = lexicon.phone_ids[lexicon.silence]
    sizes = [job.model.states_per_phone] * len(lexicon.phones)
    sizes[silence] = job.model.silence_states
    mean, variance = feature_moments(pool)
    if constant := np.count_nonzero(variance < SMALLEST_VARIANCE):
        log.warning("%d of the %d features are constant; is the audio silent?", constant, len(mean))
    return flat_start(monophones(sizes, silence), mean, variance, job.model.variance_floor)
