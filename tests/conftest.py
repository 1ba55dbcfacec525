import gc
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from dist_train.corpus.synthetic import write_synthetic_corpus
from dist_train.experiments.tracking import NO_TELEMETRY

os.environ.update(NO_TELEMETRY)
gc.set_threshold(100_000)  # as in the command; imports and compiling would lose a tenth to it

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """One worker then compiles the classifier's kernels while the other compiles the HMMs'."""
    items.sort(key=lambda item: item.path.name != "test_prototypes.py")


def pytest_collection_finish():
    gc.freeze()  # the modules last to the end, so no collection need visit them


@pytest.fixture(scope="session", autouse=True)
def _private_surroundings(tmp_path_factory):
    """No test touches the user's feature store or MLflow database."""
    home = tmp_path_factory.mktemp("surroundings")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(home / "cache"))
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{home}/mlflow.db")
        yield


@pytest.fixture(scope="session")
def synthetic(tmp_path_factory):
    """Shared, so read-only: 7 training speakers and 1 test speaker, 6 utterances each."""
    folder = tmp_path_factory.mktemp("synthetic") / "corpus"
    write_synthetic_corpus(folder, speakers=8, utterances_each=6)
    return folder


@pytest.fixture
def corpus_copy(synthetic, tmp_path):
    return Path(shutil.copytree(synthetic, tmp_path / "corpus"))


@pytest.fixture(scope="session")
def an4():
    folder = Path(os.environ.get("DIST_TRAIN_CORPORA", "corpora")).absolute() / "an4"
    if not folder.is_dir():
        pytest.skip("needs real speech: set DIST_TRAIN_CORPORA to a folder that holds an4/")
    return folder
