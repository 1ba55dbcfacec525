"""What every job has: a corpus, a front end and named stages. Each task adds its own tables."""

import logging
import re
from collections.abc import Sequence
from functools import partial, reduce
from operator import or_
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Self, cast

from pydantic import Field, PlainValidator, create_model, field_serializer, model_validator
from pydantic_core import to_jsonable_python

from dist_train.cluster.pool import ClusterSettings, Pool
from dist_train.common.cache_use import FEATURES, user_cache
from dist_train.common.devices import Device
from dist_train.common.errors import UserError, suggestion
from dist_train.common.progress import Report
from dist_train.common.settings import Settings
from dist_train.common.storage import Json
from dist_train.common.uris import Uri
from dist_train.config.stage import StageSettings, read_stage
from dist_train.corpus.layouts.kaldi import archived_width
from dist_train.corpus.reading import Corpus, lacks_lexicon, read_corpus
from dist_train.corpus.settings import CorpusSettings
from dist_train.frontend.settings import FrontEndSettings
from dist_train.training.dataset import Dataset
from dist_train.training.store_filling import Entries, fill_store

log = logging.getLogger(__name__)

NAME = r"[A-Za-z0-9][A-Za-z0-9_-]*"  # it becomes a folder's name
# The tables on which the result of every stage depends, in the jobs that have them.
SHARED_TABLES = {"frontend", "model", "classifier"}


def default_store() -> str:
    return str(user_cache(FEATURES))


class Preparation(Settings):
    """The part of a job that fills a feature store."""

    device: Device = Field(
        "cpu", description='Where training runs; `"cpu_tensors"` checks the GPU code on a CPU.'
    )
    cluster: ClusterSettings = ClusterSettings()
    corpus: CorpusSettings
    frontend: FrontEndSettings = FrontEndSettings()

    @property
    def reads_spectra(self) -> bool:
        return False

    @property
    def further_frontends(self) -> list[FrontEndSettings]:
        """Those of the job's networks."""
        return []

    def uses_of_audio(self) -> dict[str, object]:
        """The options that stored features cannot serve, each with whether it is in use."""
        return {
            "learned filters and the 'signal' step": self.reads_spectra or self.frontend.weights,
            "corpus.speeds": self.corpus.other_speeds,
        }

    def fitted_to_archives(self) -> Self:
        """If the corpus brings its own features, take them as cepstra, to normalise and extend."""
        if self.frontend.stacked or self.frontend.beside:
            raise UserError("frontend: stacked and beside are not keys; see a stage's network")
        if self.frontend.archived:
            raise UserError("frontend.archived: is not a key; did you mean corpus.archives?")
        if (width := archived_width(self.corpus)) is None:
            return self
        if refused := " and ".join(name for name, used in self.uses_of_audio().items() if used):
            raise UserError(
                f"{self.corpus.path}: gives features, but audio is needed for {refused}"
            )
        frontend = self.frontend.model_copy(update={"archived": True, "cepstra": width})
        return self.model_copy(update={"frontend": frontend})

    def read_corpus(self) -> Corpus:
        """Read the corpus. Features need no lexicon, so letters stand in for a missing one."""
        letters = {"letters": True} if lacks_lexicon(self.corpus) else {}
        return read_corpus(self.corpus.model_copy(update=letters))

    def further_inputs(self, corpus: Corpus) -> dict[str, Json]:
        """Check the job against its corpus, before any training.

        The result gives, by stage, what the stage depends on beyond its own keys and the data.
        """
        return {}

    def fill_store(
        self, corpus: Corpus, store: str, pool: Pool, out: Path, report: Report
    ) -> tuple[Corpus, Entries]:
        """Return what the job trains on, which may be cut from `corpus`, and its features."""
        fill = partial(fill_store, corpus, self.corpus, store=store, pool=pool, report=report)
        entries = fill(self.frontend, with_spectra=self.reads_spectra)
        further = [fill(each, warns=False) for each in self.further_frontends]
        return corpus, {
            key: entry._replace(further=tuple(each[key] for each in further))
            for key, entry in entries.items()
        }


class Cost(NamedTuple):
    seconds: float  # on one core
    peak_bytes: float  # of one process


class Job(Preparation):
    stage_kinds: ClassVar[tuple[type[StageSettings], ...]] = ()  # set by `with_stage_kinds`

    name: str = Field(min_length=1, description="Names the run; by default the job file's stem.")
    experiment: str = Field("dist-train", min_length=1, description="The MLflow experiment.")
    store: Uri = Field(
        default_factory=default_store,
        description="The feature store, which jobs can share: a folder, or a URI for pyarrow.",
    )
    stages: dict[str, StageSettings]

    @classmethod
    def claims(cls, tables: Json) -> bool:
        """Whether a file's tables describe a job of this kind."""
        return True

    @property
    def learns_filters(self) -> bool:
        return any(stage.optimizer.learns_filters for stage in self.stages.values())

    @property
    def reads_spectra(self) -> bool:
        return any(stage.reads_spectra for stage in self.stages.values())

    @property
    def needs_whole_speakers(self) -> bool:
        """Whether all of a speaker's utterances must be in one shard."""
        return False

    @property
    def modules(self) -> list[str | None]:
        """The import paths that the job names, and so allows."""
        return []

    def estimate(self, data: Dataset) -> Cost:
        """The rough cost of a run that starts from nothing but the features."""
        raise NotImplementedError

    def further_inputs(self, corpus: Corpus) -> dict[str, Json]:
        for name, stage in self.stages.items():
            if "gains" in stage.optimizer.trained and self.frontend.normalise != "none":
                log.warning(
                    "stage %s: removing the mean cancels a filter's gain, so the gains have no "
                    "gradient; frontend.normalise = 'none' lets them learn",
                    name,
                )
        return {name: {} for name in self.stages}

    def lineage(self, name: str) -> list[StageSettings]:
        """The stages that lead to this one, from the new model to itself."""
        stage = self.stages[name]
        return [*(self.lineage(stage.start) if stage.start else ()), stage]

    def up_to(self, name: str) -> Self:
        """The job with only this stage, and those that lead to it."""
        start = self.stages[name].start
        earlier = self.up_to(start).stages if start else {}
        return self.model_copy(update={"stages": earlier | {name: self.stages[name]}})

    def stage_settings(self, name: str) -> Json:
        """A stage's keys, as inputs.json and MLflow record them."""
        defaults = {key: value for key, value in self._defaults().items() if value is not None}
        return defaults | self.stages[name].model_dump(mode="json", exclude_none=True)

    @field_serializer("stages")
    def _stored_stages(self, stages: dict[str, StageSettings]) -> dict[str, Json]:
        return {k: self._defaults() | stage.model_dump(mode="json") for k, stage in stages.items()}

    def _defaults(self) -> Json:
        """A stored stage lists the keys of every kind, with the defaults of those it lacks."""
        fields = (each for kind in self.stage_kinds for each in kind.model_fields.items())
        return {key: to_jsonable_python(f.default) for key, f in fields if not f.is_required()}

    @model_validator(mode="after")
    def _check_stages(self) -> Self:
        known: list[str] = []
        for name, stage in self.stages.items():
            if not re.fullmatch(NAME, name):
                raise ValueError(f"stages.{name}: a name has only letters, digits, '_' and '-'")
            try:
                if stage.start is not None and stage.start not in known:
                    hint = suggestion(stage.start, known) if known else "it is the first"
                    raise ValueError(f".start: '{stage.start}' is no earlier stage; {hint}")
                self.check_stage(name)
            except ValueError as error:
                raise ValueError(f"stages.{name}{error}") from None
            known.append(name)
        return self

    def check_stage(self, name: str) -> None:
        """Raise a ValueError if the stage does not fit the job. Its text follows "stages.NAME"."""
        *earlier, stage = lineage = self.lineage(name)
        if earlier:
            earlier[-1].check_follower(stage)
        stage.check_lineage(earlier)
        if not stage.learns_shapes:
            return
        place = ".optimizer.groups: centres, bandwidths and gains"
        if self.frontend.weights or any("filters" in each.optimizer.trained for each in lineage):
            raise ValueError(f"{place} are lost once the weights are free or loaded; use 'filters'")
        if not self.frontend.has_gaussians:
            raise ValueError(f"{place} need frontend.filter_shape = 'gaussian'")


def with_stage_kinds(parts: Sequence[type[Job]], kinds: Sequence[type[StageSettings]]) -> type[Job]:
    """Make the class of jobs that have the tables of all `parts`, and stages of these kinds."""
    annotated: Any = Annotated  # the union is only known when this runs
    stage: Any = annotated[reduce(or_, kinds), PlainValidator(partial(read_stage, kinds))]
    stages: Any = dict[str, stage], Field(min_length=1)
    job = cast(type[Job], create_model("Job", __base__=tuple(parts), stages=stages))
    job.stage_kinds = tuple(kinds)
    return job
