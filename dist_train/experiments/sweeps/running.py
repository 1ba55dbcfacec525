"""Running a sweep: what the trials share, the trials side by side, and then the winner."""

import logging
import threading
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextvars import copy_context
from dataclasses import dataclass, field
from pathlib import Path

import optuna
import tomli_w
from optuna.trial import TrialState

from dist_train.cluster.pool import Pool
from dist_train.cluster.workers import open_pool
from dist_train.common import names
from dist_train.common.errors import SurroundingsError, UserError
from dist_train.common.progress import Report, Watch, labelled, report_nothing
from dist_train.common.settings import flattened
from dist_train.common.storage import Json, fingerprint, read_json, write_json, write_text
from dist_train.experiments import output
from dist_train.experiments.run import log_result, run_stages, stage_labels
from dist_train.experiments.sweeps.file import Sweep
from dist_train.experiments.sweeps.report import REPORTS, summary, write_sweep_report
from dist_train.experiments.sweeps.study import Study
from dist_train.experiments.sweeps.trials import Workbench, adopt, shared_stages, trial_folder
from dist_train.experiments.tracking import Run, Tracker
from dist_train.results.result import as_error
from dist_train.stages.base import StageContext

log = logging.getLogger(__name__)


def run_sweep(
    sweep: Sweep,
    out: Path,
    workers: int | None = None,
    address: str | None = None,
    storage: str | None = None,
    report: Report = report_nothing,
) -> Json:
    """Run the trials that the study lacks, and return the content of sweep.json."""
    job, settings, bench = sweep.job({}), sweep.settings, Workbench(out, report)
    shared = shared_stages(sweep, bench)
    with (
        output.locked(out),
        Tracker(job.experiment) as tracker,
        open_pool(workers, address, bench.read(job)[0].size, job.device, job.cluster) as pool,
    ):
        data, further = bench.prepare(job, pool)
        about = _claim(out, sweep, output.stage_inputs(job, data.identity, further))
        study = Study(settings, about["study"], storage, out)
        tags = {"job": job.name, "data": data.identity, "sweep": sweep.path.stem}
        listed = flattened(settings.model_dump(mode="json", exclude={"trials", "parallel", "job"}))
        with tracker.run(about["key"], sweep.path.stem, listed, tags) as parent:
            parent.reopen()  # for more trials than it had
            if shared:
                baseline, folder = job.up_to(shared[-1]), out / names.BASELINE
                bench.train(baseline, pool, folder, report)
            trials = _Trials(sweep, study, bench, shared, tracker, parent, about["key"])
            lanes = pool.split(settings.parallel)
            trials.run_all(lanes)
            results = about | trials.score_winner(lanes[0])
            write_json(out / names.SWEEP_FILE, names.RESULT_VERSION, results)
            write_sweep_report(study, settings, out)
            parent.log_metrics({"best_dev_error": results["winner"]["dev_error"]})
            parent.log_files([out / name for name in (names.SWEEP_FILE, names.BEST_JOB, *REPORTS)])
    return results


def _claim(out: Path, sweep: Sweep, inputs: Json) -> Json:
    """Return the folder's sweep.json. A study cannot mix scores of other data or other ranges."""
    space = sweep.settings.model_dump(mode="json", include={"stage", "search"})
    identity, path = fingerprint(space | {"inputs": inputs}), out / names.SWEEP_FILE
    if not path.exists():
        key = uuid.uuid4().hex
        about = {"key": key, "identity": identity, "study": f"{sweep.path.stem}-{key[:8]}"}
        write_json(path, names.RESULT_VERSION, about)
    about = read_json(path, names.RESULT_VERSION)
    lasting = {name: output.lasting(own) for name, own in inputs.items()}  # of an older sweep
    if about.get("identity") not in (identity, fingerprint(space | {"inputs": lasting})):
        raise UserError(
            f"{out}: holds a sweep of another job, search or corpus; choose another --out"
        )
    return about


@dataclass(frozen=True)
class _Trials:
    sweep: Sweep
    study: Study
    bench: Workbench
    shared: Sequence[str]
    tracker: Tracker
    parent: Run
    key: str
    _stopping: threading.Event = field(default_factory=threading.Event)

    def run_all(self, lanes: Sequence[Pool]) -> None:
        self._show("")
        if len(lanes) == 1:
            self._work(lanes[0])
            return
        with ThreadPoolExecutor(len(lanes)) as threads:
            try:
                # With this thread's context, their passes have its watcher.
                started = [threads.submit(copy_context().run, self._work, pool) for pool in lanes]
                for lane in as_completed(started):
                    lane.result()
            except BaseException:
                self._stopping.set()
                for pool in lanes:
                    pool.close()
                raise

    def _work(self, pool: Pool) -> None:
        while not self._stopping.is_set() and (asked := self.study.next_trial()):
            (trial, values), error, why = asked, None, ""
            try:
                error = self._train(trial, values, pool)
                state = TrialState.PRUNED if error is None else TrialState.COMPLETE
            except SurroundingsError:
                raise  # the trial stays open, and resumes with the sweep
            except (UserError, ArithmeticError) as failure:
                state, why = TrialState.FAIL, str(failure) or type(failure).__name__
                log.warning("trial %d failed: %s", trial.number, why)
            self.study.finish(trial, state, error, why)
            outcome = state.name.lower() if error is None else f"dev error {error:.2f}"
            self._show(f"trial {trial.number}: {outcome}")

    def _train(self, trial: optuna.Trial, values: Json, pool: Pool) -> float | None:
        """Train a trial, and return its dev error, or None if it is pruned."""
        job, stage, out = self.sweep.job(values), self.sweep.settings.stage, self.bench.out
        settings, tags = stage_labels(job, stage, self.bench.prepare(job, pool)[0].identity)
        name, folder = f"trial {trial.number}", trial_folder(out, trial.number)
        key, tags = f"{self.key}-{trial.number}", tags | {"sweep": self.sweep.path.stem}
        with self.tracker.run(key, name, settings | values, tags, self.parent) as tracked:
            adopt(out / names.BASELINE, folder, self.shared)
            watch = self._watcher(trial, tracked, job.stages[stage].iterations)
            try:
                result = self.bench.train(job, pool, folder, report_nothing, watch)
            except optuna.TrialPruned:
                tracked.log_tags({"trial": "pruned"})
                return None
            tracked.log_tags({"trial": "complete"})
            log_result(tracked, result, folder / stage)
        return as_error(result.metric, result.scores["dev"][result.metric])

    def _watcher(self, trial: optuna.Trial, tracked: Run, iterations: int) -> Watch:
        def watch(points: Sequence[Mapping[str, float]]) -> None:
            tracked.log_curves(points)
            if "dev_error" not in points[-1]:
                return
            lowest = min(point["dev_error"] for point in points if "dev_error" in point)
            if self.study.prunes(trial, len(points) - 1, lowest) and len(points) <= iterations:
                raise optuna.TrialPruned

        return watch

    def _show(self, note: str) -> None:
        done = sum(each.state.is_finished() for each in self.study.trials)
        self.bench.report("trials", done, max(self.sweep.settings.trials, done), note)

    def score_winner(self, pool: Pool) -> Json:
        """Score the best trial on test. Its stages resume from their last checkpoints."""
        out, listed = self.bench.out, summary(self.study)
        if (winner := self.study.winner()) is None:
            raise UserError(f"no trial has finished; the last: {listed[-1]['failure'] or 'pruned'}")
        job, tables = self.sweep.read(self.study.values(winner.params))
        heading = f"# Trial {winner.number} of {self.sweep.path.name}, which was best on dev.\n"
        write_text(out / names.BEST_JOB, heading + tomli_w.dumps(tables))
        (data, further), folder = self.bench.prepare(job, pool), out / names.BEST
        output.set_aside_outdated(folder, output.stage_inputs(job, data.identity, further))
        if (source := trial_folder(out, winner.number)).is_dir():
            adopt(source, folder, list(job.stages), leaving=[names.RESULT_FILE])
        context = StageContext(job, data.whole, pool, folder, labelled(self.bench.report, "winner"))
        stages = run_stages(context, further, self.tracker, parent=self.parent)
        return {"trials": listed, "winner": listed[winner.number], "stages": stages["stages"]}
