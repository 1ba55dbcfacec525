"""Each notebook, on small runs that have the names that it expects."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from dist_train.experiments.run import run_job
from dist_train.experiments.sweeps.running import run_sweep
from tests.builders import small_job
from tests.experiments.jobs import detector_job
from tests.experiments.sweeps.test_sweep import WEAK, sweep_of

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
FILTERS = 'stages.dfe_cbg={start="ml", criterion="mmi", iterations=1}'
MPE = 'stages.mpe={start="ml", criterion="mpe", iterations=1}'
DETECTORS = "mono", "ml", "mpe", "means"


@pytest.fixture(scope="module")
def folder(synthetic, tmp_path_factory):
    root = tmp_path_factory.mktemp("checkout")
    learning = 'stages.dfe_cbg.optimizer={name="rprop", groups=["filters"]}'
    run_job(small_job(synthetic, *WEAK, FILTERS, learning), root / "runs/an4_criteria", workers=0)
    (root / "runs/fsdd_dfe").symlink_to("an4_criteria")
    run_sweep(sweep_of(synthetic, "trials=3"), root / "runs/e_and_tau", workers=0)
    detectors = "name=librispeech_mini_four_criteria", "stages.means.iterations=1", MPE
    run_job(detector_job(synthetic, *detectors, stages=DETECTORS), root / "runs/four", workers=0)
    (root / "notebooks").mkdir()
    return root / "notebooks"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_and_draws(path, folder):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit it without outputs"
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", ())]
    assert any("image/png" in each.get("data", ()) for each in outputs)
