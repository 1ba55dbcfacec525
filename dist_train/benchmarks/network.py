"""Training a network: lattice-free MMI beside the network's own passes, and two workers."""

import os
from functools import partial
from typing import Any

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.pools import idle_pools
from dist_train.benchmarks.timing import race, seconds_of, timed, timed_apart, with_ceiling
from dist_train.cluster.pool import InProcessPool, Pool
from dist_train.cluster.shard import Shard
from dist_train.cluster.sharding import in_turns
from dist_train.config.recognizer import HmmJob, network_of
from dist_train.config.shipped import shipped_job
from dist_train.criteria.lf_mmi import LatticeFreeMutualInformation
from dist_train.decoding.space import Space
from dist_train.models.neural.model import NetworkHmm
from dist_train.optimizers.minibatch import MiniBatches
from dist_train.stages.base import StageContext
from dist_train.stages.network_start import new_network
from dist_train.stages.recognition import RecognizerStage
from dist_train.stages.registry import load_job
from dist_train.training import passes, supervising
from dist_train.training.adapting import adopt_steps
from dist_train.training.dataset import make_dataset
from dist_train.training.epochs import Epochs

JOB = "librispeech_mini_network"  # unless the recipe's job has a network
UTTERANCES = 1500  # at most, in an epoch; Mini LibriSpeech has fewer
BATCH, ROUNDS = 8, 2
CRITERION = LatticeFreeMutualInformation(boost=0.5)


def network(bench: Bench) -> list[Measurement]:
    stage = _first_network_stage(bench)
    assert stage.alignments
    steps, model = new_network(stage.context, stage.name, stage.alignments)
    optimizer = stage.settings.optimizer
    assert isinstance(optimizer, MiniBatches)

    def supervised(pool: Pool, utterances: int | None) -> Pool:
        pool.distribute({"train": in_turns(stage.data.sets["train"])[:utterances]})
        adopt_steps(pool, steps, stage.grammar, stage.job.frontend_of(stage.name).stacking)
        space = Space(stage.grammar, model.topology)
        supervising.supervise(pool, CRITERION, model, space, alignments=stage.alignments)
        return pool

    def epoch(pool: Pool) -> None:
        Epochs(pool, CRITERION, optimizer).train(model, {}, 0, 1)

    [seconds] = supervised(InProcessPool(), None).each(
        partial(_one_batch, model=model, mixed=optimizer.mixed_precision)
    )
    share, details = seconds["lf_mmi"] / seconds["network"], {"seconds": seconds}
    rows = [Measurement("lattice-free MMI", share, "× the network's time", 1, True, details)]
    work, unit = "two workers, an epoch of a network", "× one worker"
    if len(os.sched_getaffinity(0)) < 2:
        return [*rows, Measurement(work, None, unit, 1.7)]
    with idle_pools(4) as new_pool:
        one, two, other = (partial(epoch, supervised(new_pool(n), UTTERANCES)) for n in (1, 2, 1))
        sides = {"one": partial(timed, one), "two": partial(timed, two)}
        seconds = seconds_of(race(sides | {"apart": partial(timed_apart, one, other)}, ROUNDS))
    ratio = seconds["one"] / seconds["two"]
    return [*rows, Measurement(work, ratio, unit, 1.7, details=with_ceiling(seconds))]


def _first_network_stage(bench: Bench) -> RecognizerStage[Any]:
    """Train the job as far as its first network, and set that stage up."""
    job = load_job(bench.job_file, settings := [f"corpus.path={bench.corpus}"])
    if network_of(job.stages.values()) is None:
        job = load_job(shipped_job(JOB), settings)
    assert isinstance(job, HmmJob)
    name = next(name for name in job.stages if network_of(job.lineage(name)))
    out, pool = bench.trained(job, str(job.stages[name].start)).parents[1], InProcessPool()
    corpus, entries = job.fill_store(job.read_corpus(), job.store, pool, out, bench.report)
    data = make_dataset(corpus, entries, job.corpus, out)
    stage = RecognizerStage(StageContext(job, data, pool, out, bench.report), name)
    stage.set_up()
    return stage


def _one_batch(shard: Shard, model: NetworkHmm, mixed: bool | None) -> dict[str, float]:
    """Time the forward and backward passes of the network, and of the loss, on one thread."""
    import torch

    from dist_train.models.neural.running import Scoring
    from dist_train.training.batch_loss import batch_loss

    torch.set_num_threads(1)
    by_length = sorted(passes.supervised(shard), key=lambda each: each.entry.frames)
    examples, scoring = by_length[len(by_length) // 2 :][:BATCH], Scoring(model).train()
    batch, lengths = scoring.padded(list(map(shard.features, examples)))
    scores = scoring(batch, lengths).detach().requires_grad_()
    kept, slopes = [shard.supervision[each.id] for each in examples], torch.ones_like(scores)

    def loss() -> None:
        batch_loss(CRITERION, model, scores, lengths.tolist(), kept).losses.sum().backward()

    def passes_of_network(mixed: bool | None) -> None:
        with scoring.precision(mixed):
            outputs = scoring(batch, lengths)
        outputs.backward(slopes)

    racers = {
        "network": partial(timed, partial(passes_of_network, mixed)),
        "network_in_float32": partial(timed, partial(passes_of_network, False)),
        "lf_mmi": partial(timed, loss),
    }
    return seconds_of(race(racers))
