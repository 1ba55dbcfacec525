"""Running the benchmarks, and reporting them with the machine that they ran on."""

import os
import platform
import re
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path

from threadpoolctl import threadpool_limits

from dist_train import __version__
from dist_train.benchmarks.alignment import alignment
from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.decoding import decoding
from dist_train.benchmarks.features import features
from dist_train.benchmarks.gpu import gpu, require_gpu
from dist_train.benchmarks.network import network
from dist_train.benchmarks.recipe.against_kaldi import recipe
from dist_train.benchmarks.recipe.scale import recipe_scale
from dist_train.benchmarks.recipe.subject import JOB
from dist_train.benchmarks.recipe.workers import recipe_workers
from dist_train.benchmarks.scale import scale
from dist_train.benchmarks.search_memory import search_memory
from dist_train.benchmarks.spotting import spotting
from dist_train.benchmarks.training import maximum_likelihood, mutual_information
from dist_train.benchmarks.vocabulary import vocabulary
from dist_train.benchmarks.whole_job import whole_job
from dist_train.benchmarks.workers import workers
from dist_train.common.errors import UserError, suggestion
from dist_train.common.progress import Report
from dist_train.common.storage import Json, write_json
from dist_train.config.shipped import find_job
from dist_train.corpus.synthetic import write_synthetic_corpus
from dist_train.experiments.tracking import SQLITE

VERSION = 1
USUAL: dict[str, Callable[[Bench], list[Measurement]]] = {
    "ml": maximum_likelihood,
    "mmi": mutual_information,
    "features": features,
    "decoding": decoding,
    "workers": workers,
    "job": whole_job,
    "scale": scale,
    "vocabulary": vocabulary,
    "search_memory": search_memory,
    "spotting": spotting,
}
# These train the recipe's job and may take hours, so they run only when they are named.
OF_RECIPE = {
    each.__name__: each for each in (recipe, recipe_workers, recipe_scale, alignment, network)
}
BENCHMARKS = USUAL | OF_RECIPE | {"gpu": gpu}


def run_benchmarks(
    corpus: Path | None,
    only: Sequence[str],
    folder: Path,
    listing: Path | None,
    report: Report,
    job: Path | None = None,
    kaldi: Path | None = None,
    resume: bool = False,
) -> tuple[str, list[Measurement]]:
    """Return a line on the corpus and machine, and the rows. `listing` gets both as JSON."""
    for name in only:
        if name not in BENCHMARKS:
            raise UserError(f"--only {name}: no such benchmark; {suggestion(name, BENCHMARKS)}")
    if not hasattr(os, "sched_setaffinity"):
        raise UserError("the benchmarks pin processes to cores, which needs Linux")
    if "gpu" in only:
        require_gpu()
    folder = folder.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    os.environ["MLFLOW_TRACKING_URI"] = f"{SQLITE}{folder / 'mlflow.db'}"  # not among users' runs
    if corpus is None:
        corpus = Path("data", JOB) if OF_RECIPE.keys() & set(only) else _usual_corpus(folder)
    job_file = find_job(job or Path(JOB)).absolute()
    bench = Bench(corpus.absolute(), folder, report, job_file, kaldi, resume)
    rows, names = [], only or list(USUAL)
    with threadpool_limits(1):
        for done, name in enumerate(names):
            report("benchmarks", done, len(names), name)
            rows += BENCHMARKS[name](bench)
    report("benchmarks", len(names), len(names))
    machine = _machine()
    if listing:
        listed = [asdict(row) | {"holds": row.holds, "steps": _steps(row)} for row in rows]
        about = {"dist_train": __version__, "machine": machine, "corpus": bench.corpus.name}
        write_json(listing, VERSION, about | {"rows": listed})
    resumed = " Kaldi's steps may be those of an earlier run." if kaldi and resume else ""
    return f"Corpus: {bench.corpus.name}. Machine: {machine}.{resumed}", rows


def _steps(row: Measurement) -> Json:
    return {side: [step._asdict() for step in own] for side, own in row.steps.items()}


def _usual_corpus(folder: Path) -> Path:
    """AN4 if it is at hand, and else synthetic speech."""
    for parent in (os.environ.get("DIST_TRAIN_CORPORA", "data"), "data"):
        if (an4 := Path(parent, "an4")).is_dir():
            return an4
    if not (synthetic := folder / "synthetic").is_dir():
        write_synthetic_corpus(synthetic, speakers=40)
    return synthetic


def _machine() -> str:
    named = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    return f"{len(os.sched_getaffinity(0))} cores of {named[1] if named else platform.machine()}"
