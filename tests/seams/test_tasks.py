"""A task is its folder, its stage file and one line; and the way to the accumulator is short."""

import inspect
import shutil
import subprocess
import sys
from unittest import mock

import grimp
import pytest

from dist_train.common.code_version import PACKAGE
from dist_train.experiments.run import run_job
from dist_train.tasks import TASKS
from dist_train.training import passes
from tests.builders import QUICK_JOB, edit, small_job

REMOVABLE = [task for task in TASKS if task != "recognition"]  # the others start from it


@pytest.fixture(scope="module")
def imports():
    return grimp.build_graph("dist_train", cache_dir=None)


@pytest.mark.parametrize("task", REMOVABLE)
def test_no_other_module_imports_a_task(task, imports):
    own = {*imports.find_descendants(f"dist_train.tasks.{task}"), f"dist_train.stages.{task}"}
    own |= {each for each in imports.modules if each.startswith(f"dist_train.stages.{task}.")}
    assert len(own) > 3
    assert set().union(*map(imports.find_modules_that_directly_import, own)) <= own


def test_a_job_runs_and_is_compared_without_the_other_tasks(synthetic, tmp_path):
    package = shutil.copytree(PACKAGE, tmp_path / "dist_train")  # with its compiled kernels
    for task in REMOVABLE:
        shutil.rmtree(package / "tasks" / task)
        (package / "stages" / f"{task}.py").unlink(missing_ok=True)
        shutil.rmtree(package / "stages" / task, ignore_errors=True)
        edit(package / "tasks/__init__.py", f'    "{task}",\n', "")

    def command(*arguments):
        own = [sys.executable, "-m", "dist_train", *map(str, arguments)]
        return subprocess.run(own, cwd=tmp_path, capture_output=True, text=True, check=False)

    assert "No such command" in command("spot").stderr
    brief = ['--set=stages.ml={criterion="ml", iterations=3}', "--set=stages.mmi.iterations=1"]
    ran = command("run", QUICK_JOB, f"--set=corpus.path={synthetic}", *brief, "--workers=0")
    assert ran.returncode == 0, ran.stderr
    assert "mmi" in command("compare", "runs/an4_quick", "--resamples=100").stdout


def test_run_job_reaches_the_accumulator_in_five_calls(synthetic, tmp_path):
    callers = []

    def accumulate(*_):
        callers.extend(each.function for each in reversed(inspect.stack(context=0)))
        raise KeyboardInterrupt

    with mock.patch.object(passes, "accumulate", accumulate), pytest.raises(KeyboardInterrupt):
        run_job(small_job(synthetic), tmp_path, workers=0)
    path = ["run_job", "run_stages", "run", "iterate", "_advance", "accumulate"]
    assert callers[callers.index("run_job") :] == path
