"""What one step of a recipe cost, and what both sides of the comparison report."""

from collections.abc import Iterable
from typing import NamedTuple

SAMPLE_STEP = 8  # MMI is timed on every so many of the training speakers
BOOST, MMI_ITERATIONS = 0.1, 4


class Step(NamedTuple):
    name: str
    cpu_seconds: float
    peak_gib: float
    wer: float | None = None  # on test in the step that decodes it, and else on dev


class Costs(NamedTuple):
    """One side's steps."""

    to_test: list[Step]  # from the audio to the test WER of the speaker-adapted model
    mmi: list[Step]  # lattices and boosted MMI, on a sample of the speakers
    beams: list[Step]  # one decoding of dev's adapted features at each beam, narrowest first
    own_mmi: list[Step]  # the same as `mmi`, with the scale and beams of the side's own recipe


def total(name: str, steps: Iterable[Step]) -> Step:
    """The steps as one, with the WER of the last."""
    _, seconds, peaks, rates = zip(*steps, strict=True)
    return Step(name, sum(seconds), max(peaks), rates[-1])


def sampled_speakers(names: Iterable[str]) -> set[str]:
    """Speakers at even intervals in the order of their names."""
    speakers = sorted(set(names))
    return set(speakers[::SAMPLE_STEP])
