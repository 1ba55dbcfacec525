"""Our side of the recipe, in one process that reports what each of its steps cost."""

import json
import logging
import os
import shutil
import sys
from dataclasses import replace

from dist_train.benchmarks.memory import forget_peak, peak_gib
from dist_train.benchmarks.processes import measured
from dist_train.benchmarks.recipe.steps import BOOST, MMI_ITERATIONS, Costs, Step, sampled_speakers
from dist_train.benchmarks.recipe.subject import ADAPTED, BOOSTED, Recipe, small_corpus, training
from dist_train.cluster.pool import InProcessPool, Pool
from dist_train.config.recognizer import HmmJob
from dist_train.criteria.bmmi import BoostedMutualInformation
from dist_train.decoding.decoder import Decoder
from dist_train.experiments.run import run_job
from dist_train.graphs.lattice import LatticeSettings
from dist_train.models.acoustic import AcousticModel, UtterancePass
from dist_train.scoring.word_errors import total_errors
from dist_train.training import passes
from dist_train.training.adapting import adopt_steps
from dist_train.training.dataset import Dataset

BEAMS = 8, 9, 10, 11, 12, 13, 14
# Those of make_denlats.sh and train_mmi.sh, so that both sides make the same search.
KALDIS_LATTICES = LatticeSettings(search_beam=13, beam=7, max_active=5000)
KALDIS_MMI = BoostedMutualInformation(boost=BOOST, acoustic_scale=0.1, lattice=KALDIS_LATTICES)


def measure(recipe: Recipe) -> Costs:
    """Run from nothing but compiled kernels, which a first run on synthetic speech makes."""
    shutil.rmtree(recipe.folder, ignore_errors=True)
    recipe.folder.mkdir(parents=True)
    with small_corpus(recipe.folder) as corpus:
        _in_own_process(Recipe(recipe.job_file, corpus, corpus.parent))
    return _in_own_process(recipe)


def _in_own_process(recipe: Recipe) -> Costs:
    used = measured(sys.executable, "-m", __name__, *recipe, variables=recipe.variables)
    return Costs(*([Step(*step) for step in part] for part in json.loads(used.output)))


class _Meter:
    """Cuts this process's life, from its very start, into steps."""

    def __init__(self) -> None:
        self._charged = 0.0

    def step(self, name: str = "", wer: float | None = None) -> Step:
        """End a step, and begin the next."""
        before, self._charged, peak = self._charged, sum(os.times()[:4]), peak_gib()
        forget_peak()
        return Step(name, self._charged - before, peak, wer)


def _to_test(recipe: Recipe, meter: _Meter) -> list[Step]:
    job, steps, running = recipe.up_to(ADAPTED), [], ["features"]

    def report(task: str, done: int, total: int, note: str = "") -> None:
        if task in job.stages and task not in running:
            steps.append(meter.step(running[-1]))
            running.append(task)

    stored = run_job(job, recipe.out, workers=0, report=report)
    return [*steps, meter.step(ADAPTED, stored["stages"][ADAPTED]["test"]["wer"])]


def _dev_rate(pool: Pool, data: Dataset, model: AcousticModel, decoder: Decoder) -> float:
    def through_lattice(each: UtterancePass) -> list[str]:  # as Kaldi's decoder makes one too
        return data.scored(decoder.words_in(decoder.lattice(each.scorer.stream(each.features))))

    hypotheses = passes.each_utterance(pool, "dev", model, through_lattice)
    return total_errors(data.references("dev"), hypotheses).wer


def run_here(recipe: Recipe) -> Costs:
    meter, pool = _Meter(), InProcessPool()
    to_test = _to_test(recipe, meter)

    job, data, start = recipe.job(), recipe.dataset(pool), recipe.recognizer(ADAPTED)
    speakers = sampled_speakers(each.speaker for each in data.sets["train"])
    sample = [each for each in data.sets["train"] if each.speaker in speakers]
    data = replace(data, sets={"train": sample, "dev": data.sets["dev"]})
    pool.distribute(data.sets, whole_speakers=True)
    adopt_steps(pool, start.steps, start.grammar)
    beams = []
    for beam in BEAMS:
        meter.step()
        rate = _dev_rate(pool, data, start.model, replace(start.decoder, beam=beam))
        beams.append(meter.step(f"beam {beam}", rate))

    def boosting(job: HmmJob) -> list[Step]:
        meter.step()
        boosted = training(pool, job, BOOSTED, data, start)
        lattices = meter.step("lattices")
        for _ in range(MMI_ITERATIONS):
            _, boosted = boosted.advanced(boosted.optimizer.needs_reference)
        iterations = meter.step(BOOSTED)
        return [
            lattices,
            iterations._replace(wer=_dev_rate(pool, data, boosted.model, start.decoder)),
        ]

    alike = job.stages[BOOSTED].model_copy(update={"criterion": KALDIS_MMI})
    mmi = boosting(job.model_copy(update={"stages": {BOOSTED: alike}}))
    return Costs(to_test, mmi, beams, boosting(job))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(json.dumps(run_here(Recipe.of(sys.argv[1:]))))
