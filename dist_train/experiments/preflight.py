"""Checking a job against its corpus before any training."""

import logging

from dist_train.common.errors import UserError
from dist_train.common.storage import Json, fingerprint
from dist_train.corpus.folding import folded
from dist_train.corpus.lexicon import phone_lexicon
from dist_train.corpus.reading import Corpus, read_classes, read_corpus
from dist_train.experiments.classifier_job import ClassifierJob
from dist_train.experiments.dataset import scored_labels
from dist_train.experiments.job import Job
from dist_train.experiments.loaded_model import identity, in_phones_of, load_for_job
from dist_train.experiments.output import PRONUNCIATIONS
from dist_train.experiments.segmenting import load_aligner
from dist_train.experiments.starting import given_questions
from dist_train.tasks.classes import asked_classes, require_examples
from dist_train.tasks.manner import manner_classes
from dist_train.tasks.pruning import AttributePruning
from dist_train.tasks.spotting import spelled_keywords

log = logging.getLogger(__name__)


def read_checked(job: Job | ClassifierJob) -> tuple[Corpus, dict[str, Json]]:
    """The job's corpus, before any segments are cut from it, and its stages' further inputs."""
    for name, stage in job.stages.items():
        if "gains" in stage.optimizer.trained and job.frontend.normalise != "none":
            log.warning(
                "stage %s: removing the mean cancels a filter's gain, so the gains have no "
                "gradient; frontend.normalise = 'none' lets them learn",
                name,
            )
    if isinstance(job, Job):
        corpus = read_corpus(job.corpus)
        if job.model.load is None:
            return corpus, _further_inputs(job, corpus)
        loaded = load_for_job(job.model.load, job.frontend)
        corpus, known = in_phones_of(loaded, corpus), {"model.load": identity(loaded)}
        return corpus, {name: own | known for name, own in _further_inputs(job, corpus).items()}
    if job.segments:
        load_aligner(job.segments)
    corpus = (read_corpus if job.segments else read_classes)(job.corpus)
    return corpus, {name: {} for name in job.stages}


def _further_inputs(job: Job, corpus: Corpus) -> dict[str, Json]:
    """For each stage, what its result depends on beyond its own keys and the data."""
    weighted = fingerprint(corpus.lexicon.probabilities)
    inputs: dict[str, Json] = {name: {PRONUNCIATIONS: weighted} for name in job.stages}
    for name, stage in job.stages.items():
        if (questions := given_questions(stage, corpus.lexicon)) is not None:
            inputs[name]["tree.questions"] = fingerprint({"classes": questions.tolist()})
        if isinstance(stage.prune, AttributePruning):
            manner_classes(corpus.lexicon)
    for name in _detecting_stages(job, corpus):
        inputs[name] |= job.model_dump(mode="json", include={"detection"})
    if job.spotting:
        spelled_keywords(job.spotting.keywords, corpus.lexicon, "spotting.keywords")
    for name in (name for name, stage in job.stages.items() if stage.spots):
        inputs[name] |= job.model_dump(mode="json", include={"spotting"})
    return inputs


def _detecting_stages(job: Job, corpus: Corpus) -> list[str]:
    if job.detection is None:
        return []
    lexicon = corpus.lexicon
    stages = [
        n for n in job.stages if lexicon.spells_phones or any(s.units for s in job.lineage(n))
    ]
    advice = 'the corpus has words, so give an ML stage units = "phones"'
    for name, stage in job.stages.items():
        if stage.per_detector and name not in stages:
            raise UserError(f"stages.{name}.start: a detector starts from phones; {advice}")
    if not stages:
        raise UserError(f"detection: no stage recognizes phones; {advice}")

    phones = lexicon if lexicon.spells_phones else phone_lexicon(lexicon)
    classes, named = asked_classes(job.detection, scored_labels(phones, corpus.folding))
    words = {word for each in corpus.sets.values() for one in each for word in one.words}
    spoken = (p for word in words for way in lexicon.pronunciations.get(word, ()) for p in way)
    wanted = {name: members for name, members in classes.items() if name in named}
    require_examples(wanted, folded(spoken, corpus.folding), "the corpus")
    return stages
