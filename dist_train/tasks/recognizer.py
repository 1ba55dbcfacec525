"""A model directory: all that decoding needs."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from dist_train.common import storage
from dist_train.common.errors import Problems, UserError
from dist_train.corpus.language_model import LanguageModel, format_arpa, read_arpa
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.utterance import Utterance
from dist_train.frontend.caching import normalisation_groups
from dist_train.frontend.settings import FrontEndSettings
from dist_train.graphs.building import build_graph
from dist_train.models.emissions import Scorer
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.tasks.recognition import Decoder, Weights

VERSION = 1
SETTINGS_FILE, PARAMETERS_FILE, LANGUAGE_MODEL_FILE = "model.json", "parameters.npz", "lm.arpa"


@dataclass(frozen=True)
class Recognizer:
    frontend: FrontEndSettings
    model: GmmHmm
    lexicon: Lexicon
    language_model: LanguageModel
    silence_probability: float
    weights: Weights
    beam: float

    def transcribe(
        self, utterances: Sequence[Utterance], problems: Problems
    ) -> Iterator[tuple[str, list[str]]]:
        """The id and the words of each usable utterance. The others go to `problems`."""
        from dist_train.frontend.extraction import Extractor  # only this needs torch

        graph = build_graph(
            self.language_model, self.lexicon, self.model.topology, self.silence_probability
        )
        decoder = Decoder(graph, self.lexicon, self.weights, self.beam)
        extractor, scorer = Extractor(self.frontend), Scorer(self.model)
        for group in normalisation_groups(utterances, self.frontend):
            recordings = {utterance.id: utterance.recording for utterance in group}
            for row in extractor.rows(group, problems):
                if row.problem:
                    problems.add(recordings[row.id], row.problem)
                else:
                    yield row.id, decoder.transcribe(scorer.score(row.features).scores)

    def save(self, folder: Path) -> None:
        settings = {
            "frontend": self.frontend.model_dump(mode="json"),
            "silence_probability": self.silence_probability,
            "weights": self.weights._asdict(),
            "beam": self.beam,
            "lexicon": asdict(self.lexicon),
        }
        with storage.replacing(folder) as scratch:
            storage.write_json(scratch / SETTINGS_FILE, VERSION, settings)
            storage.write_arrays(scratch / PARAMETERS_FILE, VERSION, {}, self.model.to_arrays())
            storage.write_text(scratch / LANGUAGE_MODEL_FILE, format_arpa(self.language_model))

    @classmethod
    def load(cls, folder: Path) -> "Recognizer":
        if not (folder / SETTINGS_FILE).is_file():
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
            return cls(
                FrontEndSettings(**settings["frontend"]),
                GmmHmm.from_arrays(arrays),
                Lexicon(pronunciations, **lexicon),
                read_arpa(folder / LANGUAGE_MODEL_FILE),
                settings["silence_probability"],
                Weights(**settings["weights"]),
                settings["beam"],
            )
