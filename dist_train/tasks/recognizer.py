"""A model directory: all that decoding needs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from dist_train.common import storage
from dist_train.common.arrays import Features
from dist_train.common.errors import Problems, UserError
from dist_train.corpus.arpa import read_arpa, write_arpa
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.utterance import Utterance
from dist_train.frontend.caching import normalisation_groups
from dist_train.frontend.extraction import Extractor
from dist_train.frontend.settings import FrontEndSettings
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.tasks.adaptation import Adaptation, Adapter, Step, load_steps, save_steps
from dist_train.tasks.grammar import Grammar
from dist_train.tasks.recognition import Decoder, Weights
from dist_train.tasks.timing import Clock

VERSION = 1
SETTINGS_FILE, PARAMETERS_FILE = "model.json", "parameters.npz"
STEPS_FILE, LANGUAGE_MODEL_FILE = "steps.npz", "lm.arpa"
DETECTORS_FILE, CLASSIFIER_FILE = "detectors.json", "classifier.json"


@dataclass(frozen=True)
class Recognizer:
    frontend: FrontEndSettings
    steps: tuple[Step, ...]
    model: GmmHmm
    grammar: Grammar
    weights: Weights
    beam: float

    def decoder(self) -> Decoder:
        graph = self.grammar.graph(self.model.topology)
        return Decoder(graph, self.grammar.lexicon, self.weights, self.beam)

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
            "silence_probability": self.grammar.silence_probability,
            "weights": self.weights._asdict(),
            "beam": self.beam,
            "lexicon": asdict(self.grammar.lexicon),
        }
        with storage.replacing(folder) as scratch:
            storage.write_json(scratch / SETTINGS_FILE, VERSION, settings)
            storage.write_arrays(scratch / PARAMETERS_FILE, VERSION, {}, self.model.to_arrays())
            save_steps(scratch / STEPS_FILE, self.steps)
            write_arpa(self.grammar.language_model, scratch / LANGUAGE_MODEL_FILE)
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
        _, arrays = storage.read_arrays(folder / PARAMETERS_FILE, VERSION)
        with storage.reading(folder):
            lexicon = settings["lexicon"]
            pronunciations = {
                word: list(map(tuple, ways)) for word, ways in lexicon.pop("pronunciations").items()
            }
            grammar = Grammar(
                Lexicon(pronunciations, **lexicon),
                read_arpa(folder / LANGUAGE_MODEL_FILE),
                settings["silence_probability"],
            )
            return cls(
                FrontEndSettings(**settings["frontend"]),
                load_steps(folder / STEPS_FILE),
                GmmHmm.from_arrays(arrays),
                grammar,
                Weights(**settings["weights"]),
                settings["beam"],
            )
