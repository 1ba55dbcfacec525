"""A model directory: all that decoding needs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dist_train.common import storage
from dist_train.common.arrays import Features
from dist_train.common.errors import Problems, UserError
from dist_train.corpus.utterance import Utterance
from dist_train.decoding.decoder import Decoder
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.lattices import Weights
from dist_train.decoding.space import Space
from dist_train.frontend.caching import normalisation_groups
from dist_train.frontend.extraction import Extractor
from dist_train.frontend.settings import FrontEndSettings
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.tasks.adaptation import Adaptation, Adapter, Step, load_steps, save_steps
from dist_train.tasks.grammar_files import describe_grammar, load_grammar, save_models
from dist_train.tasks.timing import Clock

VERSION, PARAMETERS_VERSION = 2, 1
SETTINGS_FILE, PARAMETERS_FILE = "model.json", "parameters.npz"
STEPS_FILE = "steps.npz"
DETECTORS_FILE, CLASSIFIER_FILE = "detectors.json", "classifier.json"


@dataclass(frozen=True)
class Recognizer:
    frontend: FrontEndSettings
    steps: tuple[Step, ...]
    model: GmmHmm
    grammar: Grammar
    weights: Weights
    beam: float
    max_active: int | None = None

    def decoder(self) -> Decoder:
        space = Space(self.grammar, self.model.topology)
        return Decoder(space, self.weights, self.beam, self.max_active)

    def clock(self) -> Clock:
        return Clock(self.grammar.lexicon, self.frontend.shift_samples / self.frontend.sample_rate)

    def features(
        self,
        utterances: Sequence[Utterance],
        problems: Problems,
        transcripts: Mapping[str, Sequence[str]] | None = None,
    ) -> Iterator[tuple[str, Features]]:
        """The id and the model's input for each usable utterance. The others go to `problems`.

        With `transcripts`, a speaker is adapted to on those utterances that have one.
        """
        extractor = Extractor(self.frontend)
        steps = [Adapter(s, self.grammar) if isinstance(s, Adaptation) else s for s in self.steps]
        learned = self.model.filters.matrices if self.model.filters else None
        recordings = {utterance.id: utterance.recording for utterance in utterances}
        for speaker in dict.fromkeys(each.speaker for each in utterances):
            own, usable = [each for each in utterances if each.speaker == speaker], {}
            for group in normalisation_groups(own, self.frontend):
                for row in extractor.rows(group, problems, learned):
                    if row.problem:
                        problems.add(recordings[row.id], row.problem)
                    else:
                        usable[row.id] = row.features
            heard = [key for key in usable if transcripts is None or key in transcripts]
            said = None if transcripts is None else [transcripts[key] for key in heard]
            for step in steps:
                if isinstance(step, Adapter):
                    step = step.estimate([usable[key] for key in heard], said)
                usable = {key: step.apply(features) for key, features in usable.items()}
            yield from usable.items()

    def save(self, folder: Path) -> None:
        settings = {
            "frontend": self.frontend.model_dump(mode="json"),
            "weights": self.weights._asdict(),
            "beam": self.beam,
            "max_active": self.max_active,
            **describe_grammar(self.grammar),
        }
        with storage.replacing(folder) as scratch:
            storage.write_json(scratch / SETTINGS_FILE, VERSION, settings)
            parameters = self.model.to_arrays()
            storage.write_arrays(scratch / PARAMETERS_FILE, PARAMETERS_VERSION, {}, parameters)
            save_steps(scratch / STEPS_FILE, self.steps)
            save_models(self.grammar, scratch)
            if self.model.filters:
                self.model.filters.export(self.frontend, scratch)

    @classmethod
    def load(cls, folder: Path) -> "Recognizer":
        if not (folder / SETTINGS_FILE).is_file():
            if (folder / DETECTORS_FILE).is_file():
                raise UserError(
                    f"{folder}: has a model for each detector; use `detect`, or name a subfolder"
                )
            if (folder / CLASSIFIER_FILE).is_file():
                raise UserError(f"{folder}: is a classifier, which only `decode` can use")
            raise UserError(
                f"{folder}: is not a model directory: it has no {SETTINGS_FILE}; "
                "a run keeps its models in OUT/STAGE/model"
            )
        settings = storage.read_json(folder / SETTINGS_FILE, VERSION)
        _, arrays = storage.read_arrays(folder / PARAMETERS_FILE, PARAMETERS_VERSION)
        with storage.reading(folder):
            return cls(
                FrontEndSettings(**settings["frontend"]),
                load_steps(folder / STEPS_FILE),
                GmmHmm.from_arrays(arrays),
                load_grammar(folder, settings),
                Weights(**settings["weights"]),
                settings["beam"],
                settings.get("max_active"),
            )
