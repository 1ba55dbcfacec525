"""A keyword spotter: keywords from phone models, against a garbage model and silence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

from pydantic import Field

from dist_train.common import storage
from dist_train.common.errors import Problems, UserError
from dist_train.common.settings import Settings
from dist_train.corpus.lexicon import Lexicon, Pronunciations
from dist_train.decoding.grammar import Grammar
from dist_train.graphs.keywords import KeywordNetwork
from dist_train.tasks.recognizer import Recognizer

VERSION, SPOTTER_FILE = 1, "spotter.json"
GARBAGE = "<garbage>"  # a word and its one phone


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


def with_garbage_word(lexicon: Lexicon) -> Lexicon:
    if GARBAGE in lexicon.phones:
        return lexicon
    words: Pronunciations = {**lexicon.pronunciations, GARBAGE: [(GARBAGE,)]}
    phones, fillers = [*lexicon.phones, GARBAGE], [*lexicon.fillers, GARBAGE]
    return Lexicon(words, phones, lexicon.silence, fillers, lexicon.probabilities)


def sound_alike(one: str, other: str, lexicon: Lexicon) -> bool:
    return not set(lexicon.pronunciations[one]).isdisjoint(lexicon.pronunciations[other])


def spelled_keywords(asked: Sequence[str], lexicon: Lexicon, place: str) -> list[str]:
    """As the lexicon spells them, each once."""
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
            problems.add(
                place, f"'{one}' and '{other}' sound alike, so neither could win; keep one"
            )
    problems.raise_if_any()
    return keywords


@dataclass(frozen=True)
class Spotter:
    recognizer: Recognizer  # with the garbage model
    keywords: tuple[str, ...]
    bonus: float
    threshold: float = 0.0  # on a keyword's lead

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
