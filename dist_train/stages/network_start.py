"""What a new network starts from: an earlier stage's alignments, and a tree built on them."""

from typing import Any

import numpy as np

from dist_train.common import names
from dist_train.common.errors import UserError
from dist_train.common.storage import fingerprint
from dist_train.config.recognizer import RecognizerSettings
from dist_train.decoding.adaptation import Step
from dist_train.decoding.alignment import Aligner
from dist_train.decoding.grammar import Grammar
from dist_train.graphs.alignments import Alignments
from dist_train.models.acoustic import AcousticModel
from dist_train.models.gmm.model import SMALLEST_VARIANCE, GmmHmm
from dist_train.models.neural.model import NetworkHmm
from dist_train.models.transforms import Transform
from dist_train.models.tying import TreeSettings
from dist_train.stages.base import StageContext
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.training.adapting import adopt_steps
from dist_train.training.aligned import align_training, held_alignments
from dist_train.training.rebuilding import left_biphones


def first_alignments(context: StageContext[Any], name: str, grammar: Grammar) -> Alignments:
    """Align the training set by the stage's start, whose folder keeps the result for others.

    The workers hold the start's features.
    """
    job, pool = context.job, context.pool
    stage: RecognizerSettings = job.stages[name]
    assert stage.network
    folder, subsampling = context.out / str(stage.start), stage.network.subsampling
    questions = stage.questions(grammar.lexicon)
    inputs = stage.model_dump(mode="json", include={"tree", "units", "variance_floor"})
    inputs |= {"subsampling": subsampling, "questions": questions is None or questions.tolist()}
    if (path := folder / names.ALIGNMENTS / f"{fingerprint(inputs)}.npz").exists():
        return Alignments.load(path)

    start = Recognizer.load(folder / names.MODEL_FOLDER)
    if start.model.filters:
        raise UserError(f"{folder}: has learned filters, so it cannot start a network")
    adopt_steps(pool, start.steps, grammar)
    align_training(pool, Aligner(grammar, start.model))
    has_places = len(start.model.topology.in_context) > 1 and not grammar.lexicon.spells_phones
    tree = stage.tree or TreeSettings(
        states=start.model.num_states // 2 + 1, word_places=has_places
    )
    floor = stage.variance_floor or job.model.variance_floor
    topology = left_biphones(pool, start.model.topology, subsampling, floor, tree, questions)
    (made := Alignments.of(topology, subsampling, held_alignments(pool))).save(path)
    return made


def new_network(
    context: StageContext[Any], name: str, alignments: Alignments
) -> tuple[tuple[Step, ...], NetworkHmm]:
    """Return the feature steps and the untrained model of a stage that starts a network."""
    stage, topology = context.job.stages[name], alignments.topology
    steps, beside = tuple[Step, ...](), 0
    if stage.network.adapted:
        start = Recognizer.load(context.out / stage.start / names.MODEL_FOLDER)
        steps, beside = (*start.steps, _standardising(start.model)), start.model.dimensions
    frontend, states = context.job.frontend_of(name), int(topology.states.max()) + 1
    filters = 0 if frontend.archived else frontend.cepstra  # an archive's columns may be anything
    architecture = stage.network.architecture(filters, frontend.cepstra + beside - filters, states)
    return steps, NetworkHmm.new(topology, architecture, stage.network.seed)


def _standardising(model: AcousticModel) -> Transform:
    """Centre a model's features, and give them a spread of about one within a Gaussian."""
    means = model.state_means()
    variances = model.variances.mean(axis=0) if isinstance(model, GmmHmm) else means.var(axis=0)
    scales = 1 / np.sqrt(np.maximum(variances, SMALLEST_VARIANCE))
    return Transform(np.column_stack((np.diag(scales), -scales * means.mean(axis=0))))
