"""The whole recipe beside Kaldi's, each on a core of its own."""

import shutil
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.peers.kaldi_recipe import KaldiRecipe, find_scripts
from dist_train.benchmarks.processes import measured
from dist_train.benchmarks.recipe import ours
from dist_train.benchmarks.recipe.steps import Costs, Step, total
from dist_train.benchmarks.recipe.subject import ADAPTED, Recipe
from dist_train.common import names
from dist_train.common.drawing import drawing
from dist_train.corpus.audio import duration
from dist_train.corpus.reading import Corpus

OURS, PEER, UNIT = "dist-train", "Kaldi", "× Kaldi"
PLOT = "wer_by_time.png"
SHORT_SECONDS = 3.0


def recipe(bench: Bench) -> list[Measurement]:
    own = bench.recipe
    job, folder = own.job(), own.folder.with_name("kaldi")
    corpus, scripts = job.read_corpus(), bench.kaldi and find_scripts(bench.kaldi)
    if scripts and not bench.resumes:
        shutil.rmtree(folder, ignore_errors=True)
    with ThreadPoolExecutor() as threads:
        peer = scripts and threads.submit(KaldiRecipe(scripts, folder, job, corpus).run)
        sides = {OURS: ours.measure(own)}
        sides |= {PEER: peer.result()} if peer else {}
    _plot(sides, own.folder.with_name(PLOT))
    return [*compared(sides), _short_file(own, corpus)]  # by the clock, so once all else has ended


def compared(sides: dict[str, Costs]) -> list[Measurement]:
    """The ratios. Without Kaldi's side they are not run, and show our steps alone."""

    def summed(work: str, target: float, part: Callable[[Costs], list[Step]]) -> Measurement:
        steps = {side: [*part(costs), total("all", part(costs))] for side, costs in sides.items()}
        seconds = {side: own[-1].cpu_seconds for side, own in steps.items()}
        ratio = seconds[PEER] / seconds[OURS] if PEER in sides else None
        return Measurement(work, ratio, UNIT, target, steps=steps)

    rates = {side: _rate(costs.to_test[-1]) for side, costs in sides.items()}
    to_test = summed("audio to test WER", 3, lambda costs: costs.to_test)
    beams = {side: costs.beams for side, costs in sides.items()}
    decoding = ratio_at_equal_wer(beams[OURS], beams[PEER]) if PEER in sides else None
    return [
        replace(to_test, agrees=rates[OURS] == min(rates.values())),
        summed("lattices and boosted MMI", 5, lambda costs: costs.mmi),
        summed("the same, with the job's own lattices", 5, lambda costs: costs.own_mmi),
        Measurement("decoding at equal WER", decoding, UNIT, 3, steps=beams),
    ]


def ratio_at_equal_wer(one: Sequence[Step], other: Sequence[Step]) -> float:
    """How many times as long `other` needs for the lowest WER that both sides reach."""
    level = max(min(map(_rate, side)) for side in (one, other))
    seconds = [min(s.cpu_seconds for s in side if _rate(s) <= level) for side in (one, other)]
    return seconds[1] / seconds[0]


def _rate(step: Step) -> float:
    assert step.wer is not None
    return step.wer


def _short_file(own: Recipe, corpus: Corpus) -> Measurement:
    files = {each.recording for each in corpus.sets["train"] if not each.recording.command}
    seconds, path = min(
        ((duration(f), f.path) for f in files), key=lambda f: (abs(f[0] - SHORT_SECONDS), f)
    )
    command = sys.executable, "-m", "dist_train", "decode", own.out / ADAPTED / names.MODEL_FOLDER
    best = min(measured(*command, path, variables=own.variables) for _ in range(3))
    details = {"audio_seconds": seconds, "peak_gib": best.peak_gib}
    return Measurement(
        "decode one short file, start to answer", best.seconds, "seconds", 2, True, details
    )


def _plot(sides: dict[str, Costs], path: Path) -> None:
    with drawing(path) as figure:
        axes = figure.add_subplot(xlabel="CPU seconds for dev", ylabel="dev WER (%)")
        for name, costs in sides.items():
            points = [(step.cpu_seconds, _rate(step)) for step in costs.beams]
            axes.plot(*zip(*points, strict=True), "o-", label=name)
            for step, point in zip(costs.beams, points, strict=True):
                axes.annotate(step.name.split()[-1], point, (4, 4), textcoords="offset points")
        axes.legend(title="Each point is marked with its beam")
        axes.set_xlim(left=0)
        axes.grid(alpha=0.3)
