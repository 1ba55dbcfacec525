"""Running a sweep: what the trials share, the trials side by side, and then the winner."""

import logging
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar

import optuna
import tomli_w
from optuna.trial import TrialState

from dist_train.cluster.pool import Pool
from dist_train.cluster.workers import open_pool
from dist_train.common import names
from dist_train.common.errors import ReadError, SurroundingsError, UserError
from dist_train.common.progress import Report, Watch, labelled, report_nothing
from dist_train.common.settings import flattened
from dist_train.common.storage import Json, write_json, write_text
from dist_train.config.job import Job
from dist_train.experiments import output, records
from dist_train.experiments.run import contexts, run_stages
from dist_train.experiments.sweeps.file import Sweep
from dist_train.experiments.sweeps.folder import claim, key_of
from dist_train.experiments.sweeps.report import summary, write_sweep_report
from dist_train.experiments.sweeps.study import Study, TrialLostError
from dist_train.experiments.sweeps.trials import Workbench, adopt, shared_stages
from dist_train.experiments.tracked_run import Run
from dist_train.experiments.tracking import Tracker
from dist_train.results.result import as_error
from dist_train.stages.base import StageContext

log = logging.getLogger(__name__)

Made = TypeVar("Made")

PAUSES = (1.0, 5.0, 15.0)  # seconds before a trial that could not read a file is tried again
POLL = 2.0  # seconds between looks at the trials of other drivers
UNLOGGED = {"trials", "parallel", "job", "study"}  # they may differ when the sweep goes on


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
        tracker.start()
        (data, further), name = bench.prepare(job, pool), sweep.path.stem
        listed = flattened(settings.model_dump(mode="json", exclude=UNLOGGED))
        tags = records.code_tags() | {"job": job.name, "data": data.identity, "sweep": name}
        labels = {"experiment": job.experiment, "parameters": listed, "tags": tags}
        inputs = output.stage_inputs(job, data.identity, further)
        about, study = claim(out, sweep, inputs, storage, {"mlflow": labels})
        tags = tags | {"study": about["study"]}
        with study, tracker.run(about["key"], name, listed, tags) as parent:
            parent.reopen()  # for more trials than it had
            if shared:
                baseline, folder = job.up_to(shared[-1]), out / names.BASELINE
                bench.train(baseline, pool, folder, report)
            trials = _Trials(sweep, study, bench, shared, tracker, parent, about["key"], tags)
            lanes = pool.split(settings.parallel)
            trials.run_all(lanes)
            results = about | trials.score_winner(lanes[0])
            write_json(out / names.SWEEP_FILE, names.RESULT_VERSION, results)
            write_sweep_report(study, settings, out)
            records.log_sweep(parent, results, out)
        tracker.end_abandoned(about["key"])  # a killed driver's trial that another has finished
    return results


@dataclass(frozen=True)
class _Trials:
    sweep: Sweep
    study: Study
    bench: Workbench
    shared: Sequence[str]
    tracker: Tracker
    parent: Run
    key: str
    tags: dict[str, str]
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
        """Run trials, and then wait for those of other drivers, which may die and leave one."""
        note = "waiting for other drivers"
        while not self._stopping.is_set():
            if asked := self.study.next_trial():
                # The driver that this trial is taken from may never come back to end its runs.
                if dead := key_of(self.study.replaced.pop(asked[0].number, ""), but=self.key):
                    self.tracker.end_abandoned(dead)
                try:
                    self._run(*asked, pool)
                except TrialLostError:
                    self.study.forget(asked[0])
                    log.warning("trial %d was taken over by another driver", asked[0].number)
            elif self.study.runs_elsewhere():
                self._show(note)
                note = ""
                self._stopping.wait(POLL)
            else:
                return

    def _run(self, trial: optuna.Trial, values: Json, pool: Pool) -> None:
        error, why = None, ""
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
        data, _ = self._persistently(trial, lambda: self.bench.prepare(job, pool))
        settings = records.stage_parameters(job.model_dump(mode="json"), stage) | values
        tags = records.stage_tags(job.name, data.identity, stage, *job.stages[stage].method)
        name, folder = f"trial {trial.number}", names.trial_folder(out, trial.number)
        key = f"{self.key}-{trial.number}"
        with self.tracker.run(key, name, settings, self.tags | tags, self.parent) as tracked:
            adopt(job, out / names.BASELINE, folder, self.shared)
            train = partial(self.bench.train, job, pool, folder, report_nothing)
            watch = self._watcher(trial, tracked, job)
            try:
                result = self._persistently(trial, lambda: train(watch))
            except optuna.TrialPruned:
                tracked.log_tags({"trial": "pruned"})
                return None
            except TrialLostError:
                tracked.close("KILLED")
                raise
            tracked.log_tags({"trial": "complete"})
            records.log_result(tracked, result, folder / stage)
        return as_error(result.metric, result.scores["dev"][result.metric])

    def _persistently(self, trial: optuna.Trial, work: Callable[[], Made]) -> Made:
        """Repeat a trial's work, which resumes from its checkpoint, when a file cannot be read.

        Any other fault gets one more try too, as it counts against the trial's values for good.
        """
        pauses, doubted = iter(PAUSES), False
        while True:
            try:
                return work()
            except (ReadError, OSError) as error:
                if (pause := next(pauses, None)) is None or self._stopping.wait(pause):
                    raise
                log.warning("trial %d is tried again: %s", trial.number, error)
            except UserError as error:
                if doubted or isinstance(error, SurroundingsError):
                    raise
                doubted = True

    def _watcher(self, trial: optuna.Trial, tracked: Run, job: Job) -> Watch:
        iterations = job.stages[self.sweep.settings.stage].iterations

        def watch(points: Sequence[Mapping[str, float]]) -> None:
            if not job.corpus.folds:  # else its curves are the means of the folds'
                tracked.log_curves(points)
            if "dev_error" not in points[-1]:
                return
            lowest = min(point["dev_error"] for point in points if "dev_error" in point)
            if self.study.prunes(trial, len(points) - 1, lowest) and len(points) <= iterations:
                tracked.log_curves(points)
                raise optuna.TrialPruned

        return watch

    def _show(self, note: str) -> None:
        done = sum(each.state.is_finished() for each in self.study.trials)
        self.bench.report("trials", done, max(self.sweep.settings.trials, done), note)

    def score_winner(self, pool: Pool) -> Json:
        """Score the best trial on test. It resumes from its checkpoints, if this driver ran it."""
        out, winner, listed = self.bench.out, self.study.winner(), summary(self.study)
        if winner is None:
            raise UserError(f"no trial has finished; the last: {listed[-1]['failure'] or 'pruned'}")
        job, tables = self.sweep.read(self.study.values(winner.params))
        heading = f"# Trial {winner.number} of {self.sweep.path.name}, which was best on dev.\n"
        write_text(out / names.BEST_JOB, heading + tomli_w.dumps(tables))
        (data, further), folder = self.bench.prepare(job, pool), out / names.BEST
        report = labelled(self.bench.report, "winner")
        folds = list(contexts(job, data.whole, pool, folder, report))
        for fold, identity in zip(folds, data.identities, strict=True):
            output.set_aside_outdated(fold.out, output.stage_inputs(job, identity, further))
        trained = names.trial_folder(out, winner.number)
        for source, own in ((trained, list(job.stages)), (out / names.BASELINE, self.shared)):
            adopt(job, source, folder, own, leaving=[names.RESULT_FILE])
        results = [run_stages(fold, further, self.tracker, parent=self.parent) for fold in folds]
        if job.corpus.folds:
            whole = StageContext(job, data.whole[0], pool, folder, report)
            results = [run_stages(whole, further, self.tracker, results, self.parent)]
        stages = results[0]["stages"]
        entry = next(each for each in listed if each["number"] == winner.number)
        numbers = (each["number"] for each in listed)
        elsewhere = [number for number in numbers if not names.trial_folder(out, number).is_dir()]
        return {"trials": listed, "elsewhere": elsewhere, "winner": entry, "stages": stages}
