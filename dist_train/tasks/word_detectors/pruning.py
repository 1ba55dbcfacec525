"""The knowledge that prunes word hypotheses: what each step measures, and how it judges that.

Ma, Tsao and Lee, "A study on detection based automatic speech recognition", section 3.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Annotated, ClassVar, Literal, TypeAlias

import numpy as np
from numpy import fft
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat

from dist_train.common.arrays import Features, Floats
from dist_train.common.settings import Settings
from dist_train.common.storage import Arrays
from dist_train.common.word_spans import WordSpans
from dist_train.frontend.settings import ENERGY_FLOOR, FrontEndSettings
from dist_train.models.acoustic import UtterancePass
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.tasks.word_detectors import rules
from dist_train.tasks.word_detectors.attributes import AttributeDecoder
from dist_train.tasks.word_detectors.detectors import typical_frames

LOW_HZ, HIGH_HZ = 400.0, 2500.0  # nasals lie below the first, fricatives above the second
PITCH_HZ, VOICED_HZ = (80.0, 400.0), 1200.0
CONTEXT = 6  # frames on each side of a hypothesis
DURATION_SLOPE = 4.0

Share: TypeAlias = Annotated[float, Field(ge=0, lt=1)]
Measurer: TypeAlias = Callable[[UtterancePass, WordSpans], Floats]  # [hypotheses, measures]


def signal_cues(spectra: Features, settings: FrontEndSettings) -> Floats:
    """Measure [frames, 4]: log shares of low and high energy, voicing, and log relative energy."""
    exponent = 2 if settings.spectrum == "magnitude" else 1
    power, rate = spectra.astype(np.float64) ** exponent + ENERGY_FLOOR, settings.sample_rate
    hertz, total = fft.rfftfreq(settings.fft_size, 1 / rate), power.sum(axis=1)
    high = hertz >= min(HIGH_HZ, 0.4 * rate)
    ratios = np.column_stack((power[:, hertz < LOW_HZ].sum(axis=1), power[:, high].sum(axis=1)))
    # Voicing is the autocorrelation's peak at a pitch's lag, in the band of the first formants.
    correlation = fft.irfft(power * (hertz < VOICED_HZ))
    shortest, longest = (min(int(rate / f), settings.fft_size // 2) for f in PITCH_HZ[::-1])
    voicing = correlation[:, shortest : longest + 1].max(axis=1) / correlation[:, 0]
    return np.column_stack((np.log(ratios / total[:, None]), voicing, np.log(total / total.max())))


def pooled(track: Features, spans: WordSpans, parts: int) -> Floats:
    """The means of [frames, values] before each span, in its equal parts, and after it."""
    sums = np.cumsum(np.pad(track, ((1, 0), (0, 0))), axis=0, dtype=np.float64)
    inside = np.linspace(spans.start, spans.end, parts + 1, axis=1).round().astype(int)
    edges = np.column_stack((spans.start - CONTEXT, inside, spans.end + CONTEXT))
    edges = edges.clip(0, len(track))
    means = np.diff(sums[edges], axis=1) / np.maximum(np.diff(edges), 1)[..., None]
    return means.reshape(len(edges), (parts + 2) * track.shape[1])


class PruningSettings(Settings):
    name: str
    losses: tuple[Share, ...] = Field(
        (), description="Thresholds to try, as shares of the hits to lose; by default none."
    )
    weights: tuple[NonNegativeFloat, ...] = Field(
        (0.0, 1.5, 3.0, 6.0, 10.0, 15.0, 25.0),
        min_length=1,
        description="Candidates for the say of its evidence in an arc's weight.",
    )


class RulePruning(PruningSettings):
    """A step that measures each hypothesis, and judges the measures by a rule for its word."""

    @abstractmethod
    def measurer(self, recognizer: Recognizer) -> Measurer: ...

    @abstractmethod
    def learn(self, measures: Floats, hits: NDArray[np.bool_]) -> Arrays:
        """Learn one word's rule from its detector's hypotheses on the training set."""


class DurationPruning(RulePruning):
    name: Literal["duration"] = "duration"

    def measurer(self, recognizer: Recognizer) -> Measurer:
        """Measure the log of a hypothesis's duration over that expected of the word's phones."""
        lexicon = recognizer.grammar.lexicon
        ways = (lexicon.pronunciations[word] for word in lexicon.words)
        usual = np.array([min(len(typical_frames(recognizer, w)) for w in each) for each in ways])
        return lambda _, spans: np.log((spans.end - spans.start) / usual[spans.word])[:, None]

    def learn(self, measures: Floats, hits: NDArray[np.bool_]) -> Arrays:
        """Give every word one rule: the odds are even at half the expected duration."""
        return {"slopes": np.array([DURATION_SLOPE]), "odds": DURATION_SLOPE * np.log([2.0])}


class TreePruning(RulePruning):
    parts: int = Field(3, ge=1, description="Equal parts of a hypothesis, measured apart.")
    depth: int = Field(6, ge=1, description="Of each word's decision tree.")
    min_examples: int = Field(
        10,
        ge=1,
        description="In a leaf; and the hits and false alarms that a word needs for a tree.",
    )

    def learn(self, measures: Floats, hits: NDArray[np.bool_]) -> Arrays:
        if min(hits.sum(), (~hits).sum()) < self.min_examples:
            return rules.constant(0.0)
        return rules.learn_tree(measures, hits, self.depth, self.min_examples)


class AttributePruning(TreePruning):
    attribute: ClassVar[str]

    def measurer(self, recognizer: Recognizer) -> Measurer:
        topology = recognizer.model.topology
        decoder = AttributeDecoder(self.attribute, recognizer.grammar.lexicon, topology)
        return lambda utterance, spans: pooled(decoder.track(utterance.scores), spans, self.parts)


class MannerPruning(AttributePruning):
    attribute: ClassVar[str] = "manner"
    name: Literal["attributes"] = "attributes"


class PlacePruning(AttributePruning):
    attribute: ClassVar[str] = "place"
    name: Literal["place"] = "place"


class SignalPruning(TreePruning):
    name: Literal["signal"] = "signal"

    def measurer(self, recognizer: Recognizer) -> Measurer:
        cues = partial(signal_cues, settings=recognizer.frontend)
        return lambda utterance, spans: pooled(cues(utterance.spectra()), spans, self.parts)


class WordSpecificPruning(RulePruning):
    name: Literal["word_specific"] = "word_specific"
    parts: int = Field(3, ge=1, description="Equal parts of a hypothesis, measured apart.")
    freedom: float = Field(0.1, gt=0, description="One over the penalty on a model's weights.")

    def measurer(self, recognizer: Recognizer) -> Measurer:
        def measure(utterance: UtterancePass, spans: WordSpans) -> Floats:
            features = utterance.features.reshape(-1, utterance.features.shape[-1])
            durations = np.log(spans.end - spans.start)
            return np.column_stack((pooled(features, spans, self.parts), durations))

        return measure

    def learn(self, measures: Floats, hits: NDArray[np.bool_]) -> Arrays:
        if min(hits.sum(), (~hits).sum()) < 2:
            return rules.constant(np.log((hits.sum() + 0.5) / ((~hits).sum() + 0.5)))
        return rules.learn_linear(measures, hits, self.freedom)


class WordModelPruning(PruningSettings):
    name: Literal["word_models"] = "word_models"
    iterations: int = Field(2, ge=1, description="Passes that adapt the words' HMMs.")
    tau: float = Field(20.0, ge=0, description="Frames of prior that hold each Gaussian in a pass.")


AnyRules: TypeAlias = (
    DurationPruning | MannerPruning | PlacePruning | SignalPruning | WordSpecificPruning
)
AnyPruning: TypeAlias = AnyRules | WordModelPruning
