"""A model directory: all that decoding needs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from dist_train.common import storage
from dist_train.common.arrays import Features, Floats, grouped
from dist_train.common.errors import Problems, UserError
from dist_train.corpus.transcripts import WordsById
from dist_train.corpus.utterance import Utterance
from dist_train.decoding.adaptation import Adaptation, Adapter, Step, load_steps, save_steps
from dist_train.decoding.decoder import Decoder
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.lattices import Weights
from dist_train.decoding.results import Clock, DecodingResult, Transcribed, decoded, joined
from dist_train.decoding.space import Space
from dist_train.frontend.caching import normalisation_groups
from dist_train.frontend.extraction import Extractor
from dist_train.frontend.sections import SectionExtractor, is_long
from dist_train.frontend.settings import FrontEndSettings
from dist_train.models.acoustic import AcousticModel, Scorer
from dist_train.models.kinds import KINDS, USUAL_KIND, named_kind
from dist_train.models.neural.model import WEIGHTS, NetworkHmm
from dist_train.models.transforms import Transform
from dist_train.tasks import model_kind
from dist_train.tasks.recognition.grammar_files import describe_grammar, load_grammar, save_grammar

VERSION, PARAMETERS_VERSION = 3, 1
SETTINGS_FILE, PARAMETERS_FILE = "model.json", "parameters.npz"
STEPS_FILE, WEIGHTS_FILE = "steps.npz", "weights.safetensors"


@dataclass(frozen=True)
class Recognizer:
    has_times: ClassVar[bool] = True

    frontend: FrontEndSettings
    steps: tuple[Step, ...]
    model: AcousticModel
    grammar: Grammar
    weights: Weights
    beam: float
    max_active: int | None = None

    @cached_property
    def decoder(self) -> Decoder:
        space = Space(self.grammar, self.model.topology)
        return Decoder(space, self.weights, self.beam, self.max_active)

    def clock(self) -> Clock:
        return Clock(self.grammar.lexicon, self.frontend.frame_seconds)

    def features(
        self,
        utterances: Sequence[Utterance],
        problems: Problems,
        transcripts: WordsById | None = None,
    ) -> Iterator[tuple[str, Features]]:
        """The id and the model's input for each usable utterance. The others go to `problems`.

        Given `transcripts`, adaptation is supervised and uses only the utterances that have one.
        """
        for own in grouped(utterances, lambda each: each.speaker).values():
            yield from self._adapted(self.unadapted(own, problems), transcripts).items()

    def unadapted(
        self, utterances: Sequence[Utterance], problems: Problems, kind: type[Extractor] = Extractor
    ) -> dict[str, Features]:
        """The front end's output for each of one speaker's usable utterances, by its id."""
        extractor, usable = kind(self.frontend), {}
        recordings = {utterance.id: utterance.recording for utterance in utterances}
        for group in normalisation_groups(utterances, self.frontend):
            for row in extractor.rows(group, problems, self._learned):
                if row.problem:
                    problems.add(recordings[row.id], row.problem)
                else:
                    usable[row.id] = row.features
        return usable

    def sections(self, utterance: Utterance) -> Iterator[Features]:
        """The front end's output for a long recording, a few minutes at a time."""
        extractor = SectionExtractor(self.frontend.without_length_limit())
        return extractor.sections(utterance, self._learned)

    def by_length(self, utterances: Sequence[Utterance]) -> tuple[list[Utterance], list[Utterance]]:
        """Divide utterances into those that are taken whole, and those that come in sections."""
        groups = grouped(utterances, lambda each: is_long(each, self.frontend))
        return groups.get(False, []), groups.get(True, [])

    @property
    def _learned(self) -> Floats | None:
        return self.model.filters.matrices if self.model.filters else None

    @cached_property
    def _adapters(self) -> list[Adapter | Transform]:
        return [Adapter(s, self.grammar) if isinstance(s, Adaptation) else s for s in self.steps]

    def _adapted(
        self, usable: dict[str, Features], transcripts: WordsById | None = None
    ) -> dict[str, Features]:
        """Take one speaker's features through the steps."""
        adapting = [key for key in usable if transcripts is None or key in transcripts]
        references = None if transcripts is None else [transcripts[key] for key in adapting]
        stacking = self.frontend.stacking
        stepped = {key: stacking.for_steps(features) for key, features in usable.items()}
        for step in self._adapters:
            if isinstance(step, Adapter):
                step = step.estimate([stepped[key] for key in adapting], references)
            stepped = {key: step.apply(features) for key, features in stepped.items()}
        return {key: stacking.with_stepped(usable[key], own) for key, own in stepped.items()}

    def without_length_limit(self) -> "Recognizer":
        return self._unlimited

    @cached_property
    def _unlimited(self) -> "Recognizer":
        return replace(self, frontend=self.frontend.without_length_limit())

    def transcribe(self, utterances: Sequence[Utterance], problems: Problems) -> Transcribed:
        """Decode a speaker's short utterances together, and then each long one in sections."""
        for own in grouped(utterances, lambda each: each.speaker).values():
            short, long = self.by_length(own)
            yield from self.transcribe_whole(short, problems)
            for utterance in long:
                with problems.catching():
                    yield utterance.id, joined(self._in_sections(utterance))

    def transcribe_whole(self, utterances: Sequence[Utterance], problems: Problems) -> Transcribed:
        """Decode each utterance in one search, as its N-best list and its lattice need."""
        for key, features in self._unlimited.features(utterances, problems) if utterances else ():
            yield key, self._decoded(features)

    def _in_sections(self, utterance: Utterance) -> Iterator[tuple[float, DecodingResult]]:
        """Yield each section's length in seconds, and its result."""
        for section in self.sections(utterance):
            [features] = self._unlimited._adapted({utterance.id: section}).values()
            yield features.shape[-2] * self.clock().shift, self._decoded(features)

    def _decoded(self, features: Features) -> DecodingResult:
        return decoded(self.decoder, self.clock(), self._scorer.stream(features))

    @cached_property
    def _scorer(self) -> Scorer:
        return self.model.scorer()

    def save(self, folder: Path) -> None:
        settings = {
            **named_kind(self.model),
            "frontend": self.frontend.model_dump(mode="json"),
            "weights": self.weights._asdict(),
            "beam": self.beam,
            "max_active": self.max_active,
            **describe_grammar(self.grammar),
        }
        with storage.replacing(folder) as scratch:
            storage.write_json(scratch / SETTINGS_FILE, VERSION, settings)
            _save_parameters(scratch, self.model.to_arrays())
            save_steps(scratch / STEPS_FILE, self.steps)
            save_grammar(self.grammar, scratch)
            if self.model.filters:
                self.model.filters.export(self.frontend, scratch)

    @classmethod
    def load(cls, folder: Path) -> "Recognizer":
        if not (folder / SETTINGS_FILE).is_file():
            if refusal := model_kind(folder).refusal:
                raise UserError(f"{folder}: {refusal}")
            raise UserError(
                f"{folder}: is not a model directory: it has no {SETTINGS_FILE}; "
                "a run keeps its models in OUT/STAGE/model"
            )
        settings = storage.read_json(folder / SETTINGS_FILE, VERSION)
        if (kind := str(settings.get("kind", USUAL_KIND))) not in KINDS:
            raise UserError(f"{folder}: holds a model of the kind '{kind}'; upgrade dist-train")
        _, arrays = storage.read_arrays(folder / PARAMETERS_FILE, PARAMETERS_VERSION)
        if kind == NetworkHmm.kind:
            arrays |= storage.joined(
                {WEIGHTS: storage.read_tensors(folder / WEIGHTS_FILE, PARAMETERS_VERSION)}
            )
        with storage.reading(folder):
            return cls(
                FrontEndSettings(**settings["frontend"]),
                load_steps(folder / STEPS_FILE),
                KINDS[kind].from_arrays(arrays),
                load_grammar(folder, settings),
                Weights(**settings["weights"]),
                settings["beam"],
                settings.get("max_active"),
            )


def _save_parameters(folder: Path, arrays: storage.Arrays) -> None:
    """Write a model's arrays. A network's weights get a file that torch programs can load."""
    if weights := storage.group(arrays, WEIGHTS):
        storage.write_tensors(folder / WEIGHTS_FILE, PARAMETERS_VERSION, weights)
    others = {key: each for key, each in arrays.items() if not key.startswith(f"{WEIGHTS}.")}
    storage.write_arrays(folder / PARAMETERS_FILE, PARAMETERS_VERSION, {}, others)
