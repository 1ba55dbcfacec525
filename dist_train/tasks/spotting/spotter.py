"""A keyword spotter: keywords from phone models, against a garbage model or other words."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from dist_train.common import storage
from dist_train.common.arrays import Floats
from dist_train.common.errors import Problems, UserError
from dist_train.common.settings import Settings
from dist_train.corpus.language_model import LanguageModel, from_tables
from dist_train.corpus.lexicon import Lexicon
from dist_train.decoding.garbage import GARBAGE, with_garbage_phone
from dist_train.decoding.grammar import Grammar
from dist_train.graphs.keywords import KeywordNetwork
from dist_train.models.gmm.model import INITIAL_SELF_LOOP, GmmHmm
from dist_train.models.neural.model import SELF_LOOP, NetworkHmm
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.tasks.spotting.calibration import Calibration
from dist_train.tasks.spotting.search import LatticeSearch, Search, SearchSettings

log = logging.getLogger(__name__)

VERSION, SPOTTER_FILE = 2, "spotter.json"
USUAL_BETA = 999.9


class SpottingSettings(Settings):
    keywords: tuple[str, ...] = Field(min_length=1, description="Words of the lexicon.")
    false_alarms: float = Field(
        10.0, ge=0, description="The rate wanted, per keyword per hour; it sets the threshold."
    )
    bonus: float = Field(
        20.0, description="The garbage loop also proposes keywords that lose by less than this."
    )
    twv_beta: float = Field(
        USUAL_BETA, gt=0, description="The weight of false alarms in the term-weighted value."
    )
    competing_words: SearchSettings | None = Field(
        None, description="A table: the training text's words compete too, under its unigram."
    )
    choose_by: Literal["recall", "twv"] | None = Field(
        None, description='What chooses the iteration on dev: `"twv"`, or else `"recall"`.'
    )


def sound_alike(one: str, other: str, lexicon: Lexicon) -> bool:
    return not set(lexicon.pronunciations[one]).isdisjoint(lexicon.pronunciations[other])


def spelled_keywords(asked: Sequence[str], lexicon: Lexicon, place: str) -> list[str]:
    """Return the keywords as the lexicon spells them, each once, or raise if any is unusable."""
    problems, keywords = Problems(), []
    for word in asked:
        spellings = [each for each in lexicon.spellings(word) if each != GARBAGE]
        if len(spellings) > 1:
            problems.add(place, f"the case of '{word}' is ambiguous: {' or '.join(spellings)}")
        elif not spellings:
            problems.add(place, f"'{word}' is not in the lexicon")
        elif spellings[0] not in keywords:
            keywords += spellings
    for one, other in combinations(keywords, 2):
        if sound_alike(one, other, lexicon):
            cause = f"'{one}' and '{other}' sound alike, so neither could win; keep one"
            problems.add(place, cause)
    problems.raise_if_any()
    return keywords


@dataclass(frozen=True)
class Spotter:
    recognizer: Recognizer
    keywords: tuple[str, ...]
    bonus: float
    twv_beta: float = USUAL_BETA
    in_lattices: bool = False  # of the recognizer's grammar; else it searches the garbage loop
    threshold: float = 0.0  # on a detection's score
    calibration: Calibration | None = None  # version 1 has none

    @property
    def lexicon(self) -> Lexicon:
        return self.recognizer.grammar.lexicon

    @property
    def grammar(self) -> Grammar:
        grammar = self.recognizer.grammar
        if not self.in_lattices:
            return grammar.loop([*self.keywords, GARBAGE])
        model = grammar.language_model
        if (new := set(self.keywords) - model.vocabulary) and model.order == 1:
            return replace(grammar, language_model=_with_rare_words(model, new))
        return grammar

    def search(self) -> Search:
        grammar, keywords = self.grammar, [self.lexicon.word_ids[word] for word in self.keywords]
        if self.in_lattices:
            if lacking := " ".join(sorted(set(self.keywords) - grammar.language_model.vocabulary)):
                log.warning("the language model lacks keywords, so none is found: %s", lacking)
            decoder = replace(self.recognizer, grammar=grammar).decoder
            return LatticeSearch(decoder, np.array(keywords, np.int64))
        loop = grammar.graph(self.recognizer.model.topology)
        return KeywordNetwork(loop, keywords, dict.fromkeys(keywords, self.bonus))

    def save(self, folder: Path) -> None:
        names = "keywords", "bonus", "twv_beta", "in_lattices", "threshold"
        own = {name: getattr(self, name) for name in names}
        own["calibration"] = self.calibration and self.calibration._asdict()
        with storage.replacing(folder) as scratch:
            replace(self.recognizer, grammar=self.grammar).save(scratch)
            storage.write_json(scratch / SPOTTER_FILE, VERSION, own)

    @classmethod
    def load(cls, folder: Path) -> "Spotter":
        if not (path := folder / SPOTTER_FILE).is_file():
            raise UserError(
                f"{folder}: is not a spotter: it has no {SPOTTER_FILE}; a job with a [spotting] "
                "table keeps one in OUT/STAGE/model, from its 'ml_garbage' stage on"
            )
        own, recognizer = storage.read_json(path, VERSION), Recognizer.load(folder)
        with storage.reading(path):
            keywords = spelled_keywords(own["keywords"], recognizer.grammar.lexicon, str(path))
            fitted = own.get("calibration")
            return cls(
                recognizer,
                tuple(keywords),
                float(own["bonus"]),
                float(own.get("twv_beta", USUAL_BETA)),
                bool(own.get("in_lattices")),
                float(own["threshold"]),
                Calibration(float(fitted["slope"]), float(fitted["offset"])) if fitted else None,
            )


def _with_rare_words(unigram: LanguageModel, words: set[str]) -> LanguageModel:
    """Add words to a unigram, each as likely as its rarest."""
    known = dict(zip(unigram.words, unigram.ngrams.log_probability[1:].tolist(), strict=True))
    known |= dict.fromkeys(words, min(known[word] for word in unigram.vocabulary))
    return from_tables({(word,): value for word, value in known.items()}, {})


def with_garbage_score(model: NetworkHmm) -> NetworkHmm:
    """Add the garbage model as the last phone, HMM and state. Its score follows from the others."""
    topology = with_garbage_phone(model.topology)
    return replace(model, topology=topology, self_loops=np.append(model.self_loops, SELF_LOOP))


def with_garbage_state(model: GmmHmm, mean: Floats, variance: Floats) -> GmmHmm:
    """Add the garbage model as the last phone, HMM and state. It starts as this one Gaussian."""
    own = model.filters
    return replace(
        model,
        topology=with_garbage_phone(model.topology),
        self_loops=np.append(model.self_loops, INITIAL_SELF_LOOP),
        first_gaussian=np.append(model.first_gaussian, model.num_gaussians + 1),
        weights=np.append(model.weights, 1.0),
        means=np.vstack((model.means, mean)),
        variances=np.vstack((model.variances, np.maximum(variance, model.variance_floor))),
        filters=own and own._replace(of_state=np.append(own.of_state, 0)),
    )
