"""Measure `dist-train assess` on simulated mispronunciations, beside goodness of pronunciation.

The speech stays as it is. Some of its expected phones are swapped for others of the same manner,
and a method should score those low and name the phone that was spoken.

    python docs/simulate_assessment.py RUN_DIR CORPUS_DIR f_mde_means --on test
"""

import argparse
import json
import tempfile
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from dist_train.common.arrays import Floats, Ints, offsets
from dist_train.common.errors import checking
from dist_train.corpus.loose_files import as_utterances
from dist_train.corpus.phone_classes import classes_by
from dist_train.corpus.transcripts import read_transcripts, write_trn
from dist_train.decoding.alignment import Aligner
from dist_train.graphs.viterbi import best_path
from dist_train.models.topology import state_phones
from dist_train.scoring.bootstrap import CONFIDENCE
from dist_train.tasks.detection.assessment import assess_files
from dist_train.tasks.detection.detector import load_detectors
from dist_train.tasks.recognition.recognizer import Recognizer

ALTERED_SHARE, SEED, RESAMPLES = 0.1, 0, 1000

Phones = dict[str, list[str]]  # by utterance id
Verdicts = Iterator[tuple[str, list[tuple[float, str]]]]  # each phone's score and substitute


def altered(spoken: Phones, phones: Sequence[str]) -> Phones:
    """Swap some of these `phones`, each for another of them that has the same manner."""
    random, groups = np.random.default_rng(SEED), classes_by("manner", phones).values()
    others = {p: [q for q in group if q != p] for group in groups for p in group}
    return {
        key: [
            str(random.choice(others[p]))
            if others.get(p) and random.random() < ALTERED_SHARE
            else p
            for p in spoken[key]
        ]
        for key in sorted(spoken)
    }


def goodness_of_pronunciation(model: Path, expected: Phones, audio: Sequence[Path]) -> Verdicts:
    """A phone's aligned log likelihood less that of the free loop in its frames, per frame.

    Witt and Young, "Phone-level pronunciation scoring and assessment for interactive language
    learning". The substitute is the other phone that the loop has in most of those frames.
    """
    recognizer = Recognizer.load(model)
    aligner, scorer = Aligner(recognizer.grammar, recognizer.model), recognizer.model.scorer()
    loop, topology = recognizer.decoder.space_at(1.0).whole(), recognizer.model.topology
    names = recognizer.grammar.lexicon.phones
    with checking() as problems:
        for key, features in recognizer.features(as_utterances(audio, False), problems, expected):
            if (string := aligner.align(features, expected[key])) is None:
                continue
            scores, times = scorer.score(features).scores, np.arange(len(string.states))
            free = best_path(loop, scores).states
            ratios = scores.frames[times, string.states] - scores.frames[times, free]
            means = np.add.reduceat(ratios, string.boundaries[:-1]) / np.diff(string.boundaries)
            heard = np.split(state_phones(topology)[free], string.boundaries[1:-1])
            verdicts = []
            for index in np.flatnonzero(string.word >= 0):
                frames = np.bincount(heard[index], minlength=len(names))
                frames[[string.contexts.phone[index], topology.silence]] = 0
                verdicts.append((means[index], names[frames.argmax()] if frames.any() else ""))
            yield key, verdicts


def assessed(model: Path, expected: Phones, audio: Sequence[Path]) -> Verdicts:
    with tempfile.TemporaryDirectory() as folder:
        write_trn(transcripts := Path(folder, "expected.trn"), expected)
        for line in map(json.loads, assess_files(model, transcripts, audio)):
            yield line["id"], [(each["score"], each["substitute"]) for each in line["phones"]]


def equal_error_rate(scores: Floats, wrong: Ints) -> float:
    """The percentage at which as many altered phones pass as right ones fail."""
    order = np.argsort(scores)
    ends = np.append(np.diff(scores[order]) > 0, True)  # a threshold cannot part equal scores
    passed = 1 - np.append(0, np.cumsum(wrong[order])[ends]) / wrong.sum()
    failed = np.append(0, np.cumsum(1 - wrong[order])[ends]) / (1 - wrong).sum()
    return 100 * float(np.interp(0, failed - passed, failed))


def with_interval(values: Floats) -> str:
    low, high = np.quantile(values[1:], [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
    return f"{values[0]:.1f} [{low:.1f}, {high:.1f}]"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("corpus", type=Path, help="holds audio files named by their ids")
    parser.add_argument("stages", nargs="*", help="to assess with, beside the baseline")
    parser.add_argument("--baseline", default="ml")
    parser.add_argument("--on", choices=["dev", "test"], default="dev")
    given = parser.parse_args()

    with checking() as problems:
        lines = read_transcripts(given.run / given.baseline / f"{given.on}.ref.trn", problems)
    spoken = {key: line.text.split() for key, line in lines.items()}
    files = (
        p for p in given.corpus.rglob("*") if p.suffix.lower() in (".wav", ".flac", ".sph", ".raw")
    )
    audio = sorted(path for path in files if path.stem in spoken)
    baseline = given.run / given.baseline / "model"
    phones = sorted({phone for each in load_detectors(baseline) for phone in each.phones})
    expected = altered(spoken, phones)
    methods = {
        "goodness of pronunciation": dict(goodness_of_pronunciation(baseline, expected, audio))
    }
    for stage in (given.baseline, *given.stages):
        methods[f"`assess`, `{stage}`"] = dict(
            assessed(given.run / stage / "model", expected, audio)
        )

    keys = sorted(spoken)
    truth, asked = (np.array([p for key in keys for p in each[key]]) for each in (spoken, expected))
    first, wrong = offsets([len(spoken[key]) for key in keys]), (truth != asked).astype(np.int64)
    counted = [np.flatnonzero(np.isin(asked[a:b], phones)) + a for a, b in pairwise(first)]
    draws = np.random.default_rng(SEED).integers(len(keys), size=(RESAMPLES, len(keys)))
    samples = [np.concatenate([counted[i] for i in row]) for row in [range(len(keys)), *draws]]
    print(f"{wrong.sum()} of {len(samples[0])} phones are altered; utterances are resampled.\n")
    print(
        "| method | equal error rate % | cut % | substitute named % |\n| --- | ---: | ---: | ---: |"
    )
    control = None
    for name, verdicts in methods.items():
        scores, named = map(np.array, zip(*(v for key in keys for v in verdicts[key]), strict=True))
        rates = np.array([equal_error_rate(scores[each], wrong[each]) for each in samples])
        right = np.array([100 * (named == truth)[each][wrong[each] > 0].mean() for each in samples])
        cut = "" if control is None else with_interval(100 * (1 - rates / control))
        control = rates if control is None else control
        print(f"| {name} | {with_interval(rates)} | {cut} | {with_interval(right)} |")


if __name__ == "__main__":
    main()
