"""Version 1 of a network's files. Never make its example again.

It is the stage `adapted` of tests/experiments/networks.toml, with 4 cepstra and a width of 8, on
synthetic speech.
"""

import json
import shutil
from pathlib import Path

import pytest

import dist_train
from dist_train.common.errors import NewerFormatError
from dist_train.common.storage import read_tensors, write_tensors
from dist_train.graphs.alignments import Alignments
from dist_train.training.checkpoint import Checkpoint
from tests.experiments.jobs import predicted
from tests.formats.test_formats import V2, nearly

STORED = Path(__file__).with_name("network_v1")


def test_the_model_hears_what_it_did():
    heard = json.loads((STORED / "heard.json").read_text())
    assert heard["text"]
    assert predicted(STORED / "model", [V2 / "speech.flac"]).to_dict("records") == [nearly(heard)]


def test_its_checkpoint_and_its_alignments_open():
    state, alignments = (
        Checkpoint.load(STORED / "checkpoint.npz"),
        Alignments.load(STORED / "alignments.npz"),
    )
    weights = read_tensors(STORED / "model/weights.safetensors", 1)
    assert all((state.best.weights[name] == each).all() for name, each in weights.items())
    assert state.memory
    assert alignments.string(alignments.ids[0], 200).states.max() < state.best.num_states


def test_newer_weights_are_refused(tmp_path):
    path = shutil.copytree(STORED / "model", tmp_path / "model") / "weights.safetensors"
    write_tensors(path, 2, read_tensors(path, 1))
    with pytest.raises(NewerFormatError, match="format version 2"):
        dist_train.load_model(tmp_path / "model")
