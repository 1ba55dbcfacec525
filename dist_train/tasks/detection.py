"""A detector: a phone recognizer of which only one class counts."""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from dist_train.common.settings import Settings
from dist_train.corpus.timed import Timed
from dist_train.decoding.decoder import Decoder
from dist_train.graphs.phone_string import PhoneString
from dist_train.models.scores import Scores
from dist_train.models.topology import state_links, state_phones
from dist_train.tasks.recognizer import Recognizer
from dist_train.tasks.timing import Presence


class Bias(NamedTuple):
    """Added to the class's acoustic log likelihood."""

    per_phone: float = 0.0
    per_frame: float = 0.0


class BiasSettings(Settings):
    per_phone: tuple[float, ...] = Field(
        (-20.0, -10.0, 0.0, 10.0, 20.0),
        min_length=1,
        description="Candidates to add to the class's log likelihood, once for each occurrence.",
    )
    per_frame: tuple[float, ...] = Field(
        (-1.0, -0.5, 0.0, 0.5, 1.0, 2.0, 4.0),
        min_length=1,
        description="Candidates to add in each frame, tried with each of those.",
    )

    def candidates(self) -> list[Bias]:
        pairs = product(sorted(set(self.per_phone)), sorted(set(self.per_frame)))
        return [Bias(*pair) for pair in pairs]


@dataclass(frozen=True)
class Detector:
    name: str
    phones: tuple[str, ...]  # the recognizer's, before any folding
    recognizer: Recognizer
    bias: Bias = Bias()  # noqa: RUF009 (a tuple)

    def class_states(self) -> NDArray[np.bool_]:
        ids = [self.recognizer.grammar.lexicon.phone_ids[phone] for phone in self.phones]
        return np.isin(state_phones(self.recognizer.model.topology), ids)

    def decoder(self, unbiased: Decoder) -> Decoder:
        """From its recognizer's."""
        own, opening = self.class_states(), state_links(self.recognizer.model.topology) == 0
        offsets = Scores(
            np.where(own, self.bias.per_frame, 0), np.where(own & opening, self.bias.per_phone, 0)
        )
        return unbiased if self.bias == Bias() else replace(unbiased, offsets=offsets)

    def detections(self, string: PhoneString, presence: Presence) -> list[Timed]:
        """Each scores the highest posterior of the class in any of its frames."""
        members = [self.recognizer.grammar.lexicon.word_ids[phone] for phone in self.phones]
        shift, found = self.recognizer.clock().shift, np.isin(string.word, members)
        spans = zip(string.boundaries[:-1][found], string.boundaries[1:][found], strict=True)
        return [
            Timed(self.name, start * shift, end * shift, presence.peak(members, start, end))
            for start, end in spans
        ]
