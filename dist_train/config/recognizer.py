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
from dist_train.criteria.aligned import OnAlignment
from dist_train.criteria.base import Criterion, CriterionSettings
from dist_train.criteria.registry import criteria
from dist_train.frontend.settings import FrontEndSettings
from dist_train.models.gmm.fmllr import FmllrSettings
from dist_train.models.gmm.model import ModelSettings
from dist_train.models.lda import LdaSettings
from dist_train.models.neural.settings import NetworkSettings
from dist_train.models.tying import MOST_PHONES, Questions, TreeSettings
from dist_train.optimizers import AnyOptimizer
from dist_train.optimizers.minibatch import MiniBatches
from dist_train.tasks.recognition.settings import DecodeSettings

log = logging.getLogger(__name__)

PRONUNCIATIONS = "pronunciation_probabilities"  # an input of every stage that has a lexicon
NETWORK_OPTIMIZER = "muon"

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
        name = self.optimizer.name
        if network_of([*earlier, self]) is None:
            if isinstance(self.optimizer, MiniBatches):
                raise ValueError(f".optimizer: '{name}' trains networks; give a stage a network")
        elif learned:
            raise ValueError(": learned filters do not combine with a network")
        elif not self.criterion.discriminative and self.iterations:
            raise ValueError(
                f".iterations: '{self.criterion.name}' cannot train a network, whose scores would "
                "only grow; set it to 0"
            )
        elif name == "ebw" or (name == "em" and self.iterations):
            raise ValueError(f".optimizer: '{name}' needs Gaussians; use 'muon' or 'adam'")
        elif self.optimizer.trained and "weights" not in self.optimizer.trained:
            raise ValueError(".optimizer.groups: a network has only 'weights'")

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
    network: NetworkSettings | None = Field(
        None, description="A table: start anew with a network, on the alignments of the start."
    )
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
        untrained = {0} if self.network and self.iterations else set()
        return every_few(self.dev_every, self.iterations) - untrained if self.scored else set()

    def questions(self, lexicon: Lexicon) -> Questions | None:
        """Read the tree's own questions, if it has any. A tree that cannot be built is refused."""
        if (self.tree or self.network) and len(lexicon.phones) > MOST_PHONES:
            raise UserError(
                f"the lexicon has {len(lexicon.phones)} phones, past the limit of {MOST_PHONES} "
                "for a stage with a tree or a network"
            )
        if not (self.tree and self.tree.questions):
            return None
        classes = read_phone_classes(self.tree.questions, lexicon.phones)
        return np.array([[phone in members for phone in lexicon.phones] for members in classes])

    def check_lineage(self, earlier: Sequence[StageSettings]) -> None:
        super().check_lineage(earlier)
        if network_of(earlier):
            for key in ("fmllr", "lda", "tree", "network"):
                if getattr(self, key):
                    raise ValueError(f".{key}: needs a start that has Gaussians, not a network")
        trees = [each.tree for each in recognizers(earlier) if each.tree]
        if self.units and not (self.tree or self.network) and trees and trees[-1].word_places:
            owner = "the network's" if network_of(earlier) else "this"
            raise ValueError(
                ".units: its start's tree asks about places in words, which phone recognition "
                f"lacks; give {owner} stage a tree without them"
            )
        if self.tree and any(each.optimizer.learns_filters for each in (*earlier, self)):
            raise ValueError(".tree: build the tree before filters are learned")

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if not self.scored and self.dev_every is not None:
            raise ValueError("a stage with score = false never scores dev; leave out dev_every")
        if self.network:
            if self.fmllr or self.lda:
                raise ValueError("a network takes filterbank features, so no fmllr and no lda")
            if not isinstance(self.criterion, OnAlignment):
                raise ValueError("a new network has no lattices; start it by 'ce' or 'lf_mmi'")
        elif self.criterion.discriminative and (self.lda or self.tree):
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


def network_of(lineage: Iterable[StageSettings]) -> NetworkSettings | None:
    """The table of the network that these stages train, if they lead to one."""
    return next((each.network for each in recognizers(lineage) if each.network), None)


class HmmJob(Job):
    model: ModelSettings = ModelSettings()
    decode: DecodeSettings = DecodeSettings()

    @model_validator(mode="before")
    @classmethod
    def _choose_optimizers(cls, tables: Any) -> Any:
        """Name the usual optimiser in the stages of a network, which a stage alone cannot tell."""
        if not (isinstance(tables, dict) and isinstance(tables.get("stages"), dict)):
            return tables
        stages, of_networks = dict(tables["stages"]), list[str]()
        for name, table in tables["stages"].items():
            if isinstance(table, dict) and (
                "network" in table or table.get("start") in of_networks
            ):
                of_networks.append(name)
                if "criterion" in table and isinstance(own := table.get("optimizer", {}), dict):
                    stages[name] = table | {"optimizer": {"name": NETWORK_OPTIMIZER} | own}
        return tables | {"stages": stages}

    def frontend_of(self, name: str) -> FrontEndSettings:
        network = network_of(self.lineage(name))
        return network.frontend(self.frontend) if network else self.frontend

    @property
    def further_frontends(self) -> list[FrontEndSettings]:
        every = dict.fromkeys(map(self.frontend_of, self.stages))
        return [each for each in every if each != self.frontend]

    @property
    def modules(self) -> list[str | None]:
        return [each.network.module for each in recognizers(self.stages.values()) if each.network]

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
