"""A run searches for each utterance's competitors once, whatever comes after."""

import shutil

import pyarrow as pa
import pytest

from dist_train.common.errors import NewerFormatError
from dist_train.decoding.space import Space
from dist_train.experiments.run import run_job
from dist_train.experiments.sweeps.file import load_sweep
from dist_train.experiments.sweeps.running import run_sweep
from tests.builders import QUICK_JOB, SMALL, assert_same_model, small_job
from tests.experiments.jobs import stop_at

BRIEF = ["stages.ml.iterations=4", "stages.ml.dev_every=0", "stages.mmi.iterations=2"]
SEARCH = "acoustic_scale=0.05, lattice={search_beam=10, beam=7}"


@pytest.fixture
def searches(monkeypatch):
    """One item for each search of an utterance."""
    made = []
    for name in ("_compete", "n_best"):
        search = getattr(Space, name)
        monkeypatch.setattr(Space, name, lambda *own, f=search: made.append(1) or f(*own))
    return made


@pytest.fixture(scope="module")
def finished(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("lattices")
    return out, run_job(small_job(synthetic, *BRIEF), out, workers=0)["data"]["train"]["utterances"]


def stage(name, keys=SEARCH):
    return f"stages.{name}={{start='ml', iterations=1, criterion={{name='{name}', {keys}}}}}"


def test_a_resumed_stage_reads_its_lattices(finished, synthetic, tmp_path, searches):
    job = small_job(synthetic, *BRIEF)
    with pytest.raises(KeyboardInterrupt):
        run_job(job, tmp_path, workers=0, report=stop_at("mmi", 0))
    run_job(job, tmp_path, workers=0)
    assert len(searches) == finished[1]
    assert_same_model(tmp_path / "mmi/model", finished[0] / "mmi/model")


def test_later_criteria_take_them_unless_their_search_differs(
    finished, synthetic, tmp_path, searches
):
    out = shutil.copytree(finished[0], tmp_path / "run")
    alike = map(stage, ("bmmi", "mpe", "mpfe", "smbr", "mce_lattice", "pmce"))
    assert len(run_job(small_job(synthetic, *BRIEF, *alike), out, workers=0)["stages"]) == 8
    assert not searches
    others = stage("mpe", "acoustic_scale=0.06"), stage("mce_string", "competitors=2")
    for iterations in (1, 2):
        more = f"stages.mce_string.iterations={iterations}"
        run_job(small_job(synthetic, *BRIEF, *others, more), out, workers=0)
        assert len(searches) == 2 * finished[1]


def test_renewed_lattices_last_only_as_long_as_their_stage(finished, synthetic, tmp_path, searches):
    out = shutil.copytree(finished[0], tmp_path / "run")
    job = small_job(
        synthetic, *BRIEF, "stages.mmi.iterations=3", "stages.mmi.criterion.regenerate_every=2"
    )
    with pytest.raises(KeyboardInterrupt):
        run_job(job, out, workers=0, report=stop_at("mmi", 2))
    assert list(out.glob("mmi/_lattices/*/*.arrow"))
    run_job(job, out, workers=0)
    assert len(searches) == finished[1]
    assert not (out / "mmi/_lattices").exists()


def test_a_sweep_that_goes_on_later_does_not_search_again(synthetic, tmp_path, searches):
    path, counts = QUICK_JOB.with_name("sweeps") / "e_and_tau.toml", []
    for trials in (1, 2):
        changes = [f"corpus.path={synthetic}", *SMALL, *BRIEF, f"trials={trials}"]
        assert len(run_sweep(load_sweep(path, changes), tmp_path, workers=0)["trials"]) == trials
        counts.append(len(searches))
    assert 0 < counts[0] == counts[1]


def test_a_damaged_file_is_made_again_and_a_newer_one_is_refused(
    finished, synthetic, tmp_path, searches
):
    out, job = shutil.copytree(finished[0], tmp_path / "run"), small_job(synthetic, *BRIEF)
    damaged = max(out.glob("_lattices/*/*/*.arrow"), key=lambda path: path.stat().st_size)
    schema = pa.ipc.open_file(damaged.read_bytes()).schema
    damaged.write_bytes(damaged.read_bytes()[:100])
    shutil.rmtree(out / "mmi")
    run_job(job, out, workers=0)
    assert len(searches) == len(schema.metadata[b"utterances"].split())
    assert_same_model(out / "mmi/model", finished[0] / "mmi/model")

    pa.ipc.new_file(damaged, schema.with_metadata({"version": "99"})).close()
    shutil.rmtree(out / "mmi")
    with pytest.raises(NewerFormatError, match="version 99"):
        run_job(job, out, workers=0)
