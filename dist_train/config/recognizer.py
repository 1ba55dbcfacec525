"""A job that trains HMMs, and its stages that train a recognizer. Other tasks start from those."""

import logging
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from dist_train.common.errors import UserError
from dist_train.common.storage import Json, fingerprint
from dist_train.config.job import Job
from dist_train.config.loaded_model import identity, in_phones_of, load_for_job
from dist_train.config.stage import SCORING_KEYS, StageSettings
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.phone_classes import read_phone_classes
from dist_train.corpus.reading import Corpus, read_corpus
from dist_train.criteria.base import Criterion, CriterionSettings
from dist_train.criteria.registry import criteria
from dist_train.models.gmm.fmllr import FmllrSettings
from dist_train.models.gmm.model import ModelSettings
from dist_train.models.lda import LdaSettings
from dist_train.models.tying import MOST_PHONES, Questions, TreeSettings
from dist_train.optimizers import AnyOptimizer
from dist_train.tasks.recognition.settings import DecodeSettings

log = logging.getLogger(__name__)

PRONUNCIATIONS = "pronunciation_probabilities"  # an input of every stage that has a lexicon

if TYPE_CHECKING:
    AnyCriterion: TypeAlias = Criterion[Any]
else:
    AnyCriterion = Annotated[reduce(or_, criteria().values()), Field(discriminator="name")]


class HmmStageSettings(StageSettings):
    usual_optimizers: ClassVar[dict[str, str]] = {"ml": "em", "": "ebw"}

    criterion: CriterionSettings
    optimizer: AnyOptimizer

    def check_lineage(self, earlier: Sequence[StageSettings]) -> None:
        learned = any(each.optimizer.learns_filters for each in (*earlier, self))
        if learned and any(each.fmllr or each.lda for each in recognizers([*earlier, self])):
            raise ValueError(": learned filters do not combine with fmllr or lda")

    def count_models(self, job: "HmmJob", labels: Sequence[str]) -> int:
        """The number of models that the stage trains, given the phones that are scored."""
        return 1

    @model_validator(mode="after")
    def _check_optimizer(self) -> Self:
        criterion, optimizer = self.criterion, self.optimizer
        if criterion.discriminative and optimizer.name == "em":
            raise ValueError(
                f"'em' cannot train '{criterion.name}'; use 'ebw', 'rprop', 'gpd' or 'quickprop'"
            )
        if criterion.discriminative and self.start is None:
            raise ValueError(f"'{criterion.name}' needs start = the name of an ML stage")
        if optimizer.needs_reference and not criterion.has_reference:
            raise ValueError(
                f"'{criterion.name}' has no ML statistics to smooth toward or to set D"
            )
        if optimizer.learns_filters and optimizer.name == "ebw":
            raise ValueError("'ebw' cannot train filters; use 'rprop', 'gpd' or 'quickprop'")
        if optimizer.learns_filters and not criterion.discriminative:
            raise ValueError("'ml' cannot train filters: they would only shrink the features")
        return self


class RecognizerSettings(HmmStageSettings):
    noun: ClassVar[str] = "a recognizer"

    units: Literal["phones"] | None = Field(
        None, description='With `"phones"`, it and the stages after it recognize phones.'
    )
    fmllr: FmllrSettings | None = Field(
        None, description="A table: adapt the features to each speaker."
    )
    lda: LdaSettings | None = Field(
        None, description="A table: project the features by LDA and MLLT."
    )
    tree: TreeSettings | None = Field(None, description="A table: start anew with tied triphones.")
    variance_floor: float | None = Field(
        None,
        gt=0,
        le=1,
        description="With `lda` or `tree`: `model.variance_floor` for the model that they start.",
    )
    language_model: Literal["uniform", "unigram", "bigram"] = Field(
        "unigram", description="What training competes under: a model of the training text's words."
    )
    criterion: AnyCriterion
    shortest: int | None = Field(
        None, ge=1, strict=True, description="Iterate on this many utterances alone, the shortest."
    )
    decode: DecodeSettings | None = Field(
        None, description="Keys of `[decode]` that differ for this stage alone."
    )
    dev_every: int | None = Field(
        None,
        ge=0,
        strict=True,
        description="Score dev every N iterations (1 if unset) and at the last; 0: only the last.",
    )
    score: bool | None = Field(
        None, description="With `false`, no set is scored: the stage only serves later ones."
    )

    @property
    def scored(self) -> bool:
        return self.score is not False

    @property
    def dev_iterations(self) -> set[int]:
        """The iterations whose models are scored on dev."""
        return every_few(self.dev_every, self.iterations) if self.scored else set()

    def questions(self, lexicon: Lexicon) -> Questions | None:
        """Read the tree's own questions, if it has any. A tree that cannot be built is refused."""
        if self.tree and len(lexicon.phones) > MOST_PHONES:
            raise UserError(
                f"the lexicon has {len(lexicon.phones)} phones, past the limit of {MOST_PHONES} "
                "for a stage with a tree"
            )
        if not (self.tree and self.tree.questions):
            return None
        classes = read_phone_classes(self.tree.questions, lexicon.phones)
        return np.array([[phone in members for phone in lexicon.phones] for members in classes])

    def check_lineage(self, earlier: Sequence[StageSettings]) -> None:
        super().check_lineage(earlier)
        trees = [each.tree for each in recognizers(earlier) if each.tree]
        if self.units and not self.tree and trees and trees[-1].word_places:
            raise ValueError(
                ".units: its start's tree asks about places in words, which phone recognition "
                "lacks; give this stage a tree"
            )
        if self.tree and any(each.optimizer.learns_filters for each in (*earlier, self)):
            raise ValueError(".tree: build the tree before filters are learned")

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if not self.scored and self.dev_every is not None:
            raise ValueError("a stage with score = false never scores dev; leave out dev_every")
        if self.criterion.discriminative and (self.lda or self.tree):
            raise ValueError("lda and tree start a new model, so they need criterion = 'ml'")
        if self.variance_floor and not (self.lda or self.tree):
            raise ValueError("variance_floor needs lda or tree; a model keeps its start's floor")
        for key in ("units", "fmllr", "lda", "tree"):
            if getattr(self, key) and self.start is None:
                raise ValueError(f"{key} needs start = the name of a stage that can align the data")
        return self


def every_few(every: int | None, last: int) -> set[int]:
    """The iterations that a stage's `dev_every` means."""
    step = 1 if every is None else every
    return {*(range(0, last, step) if step else ()), last}


def recognizers(stages: Iterable[StageSettings]) -> list[RecognizerSettings]:
    return [each for each in stages if isinstance(each, RecognizerSettings)]


class HmmJob(Job):
    model: ModelSettings = ModelSettings()
    decode: DecodeSettings = DecodeSettings()

    @property
    def needs_whole_speakers(self) -> bool:
        return self.learns_filters and self.frontend.normalise == "speaker"

    def phone_source(self, name: str) -> str | None:
        """The stage whose model turns words into phones for this one, if `units` asks for that."""
        return next((each.start for each in recognizers(self.lineage(name)) if each.units), None)

    def decoding(self, name: str) -> DecodeSettings:
        """The `[decode]` table, with the keys that the stage has of its own."""
        own = next((each.decode for each in recognizers([self.stages[name]])), None)
        return self.decode.model_copy(update=own.model_dump(exclude_unset=True) if own else {})

    def stage_settings(self, name: str) -> Json:
        settings = super().stage_settings(name)
        if isinstance(self.stages[name], RecognizerSettings):
            settings["decode"] = self.decoding(name).model_dump(mode="json", exclude_none=True)
        # Writing out what is usual must not make a finished stage look changed.
        return {key: value for key, value in settings.items() if SCORING_KEYS.get(key) != value}

    def read_corpus(self) -> Corpus:
        corpus = read_corpus(self.corpus)
        used = any(self.decoding(name).language_model == "corpus" for name in self.stages)
        model = corpus.language_model
        if self.corpus.folds and used and model and not model.is_uniform:
            log.warning(
                "folds test on the training set too, so if the corpus's language model was made "
                "from its text, the error rates are too low; decode.language_model = 'bigram' or "
                "'unigram' estimates one for each fold"
            )
        if self.model.load is None:
            return corpus
        return in_phones_of(load_for_job(self.model.load, self.frontend), corpus)

    def further_inputs(self, corpus: Corpus) -> dict[str, Json]:
        shared = {PRONUNCIATIONS: fingerprint(corpus.lexicon.probabilities)}
        if self.model.load:
            shared["model.load"] = identity(load_for_job(self.model.load, self.frontend))
        inputs = {name: own | shared for name, own in super().further_inputs(corpus).items()}
        for name, stage in self.stages.items():
            questions = isinstance(stage, RecognizerSettings) and stage.questions(corpus.lexicon)
            if isinstance(questions, np.ndarray):
                inputs[name]["tree.questions"] = fingerprint({"classes": questions.tolist()})
        return inputs
