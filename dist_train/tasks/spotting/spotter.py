"""A keyword spotter: keywords from phone models, against a garbage model and silence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np
from pydantic import Field

from dist_train.common import storage
from dist_train.common.arrays import Floats
from dist_train.common.errors import Problems, UserError
from dist_train.common.settings import Settings
from dist_train.corpus.lexicon import Lexicon
from dist_train.decoding.garbage import GARBAGE, with_garbage_phone
from dist_train.decoding.grammar import Grammar
from dist_train.graphs.keywords import KeywordNetwork
from dist_train.models.gmm.model import INITIAL_SELF_LOOP, GmmHmm
from dist_train.tasks.recognition.recognizer import Recognizer

VERSION, SPOTTER_FILE = 1, "spotter.json"


class SpottingSettings(Settings):
    keywords: tuple[str, ...] = Field(min_length=1, description="Words of the lexicon.")
    false_alarms: float = Field(
        10.0, ge=0, description="The rate wanted, per keyword per hour; it sets the threshold."
    )
    bonus: float = Field(
        20.0, description="The search also proposes keywords that lose by less than this."
    )
    twv_beta: float = Field(
        999.9, gt=0, description="The weight of false alarms in the term-weighted value."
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
    recognizer: Recognizer  # with the garbage model
    keywords: tuple[str, ...]
    bonus: float
    threshold: float = 0.0  # on a keyword's log-likelihood ratio

    @property
    def lexicon(self) -> Lexicon:
        return self.recognizer.grammar.lexicon

    @property
    def grammar(self) -> Grammar:
        return self.recognizer.grammar.loop([*self.keywords, GARBAGE])

    def network(self) -> KeywordNetwork:
        loop = self.grammar.graph(self.recognizer.model.topology)
        keywords = [self.lexicon.word_ids[word] for word in self.keywords]
        return KeywordNetwork(loop, keywords, dict.fromkeys(keywords, self.bonus))

    def save(self, folder: Path) -> None:
        own = {"keywords": self.keywords, "bonus": self.bonus, "threshold": self.threshold}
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
            return cls(recognizer, tuple(keywords), float(own["bonus"]), float(own["threshold"]))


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
