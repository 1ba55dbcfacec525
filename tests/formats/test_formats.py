"""What an earlier release stored opens whole, and what a later one stored is refused."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import soundfile
import torch

import dist_train
from dist_train.common.errors import NewerFormatError
from dist_train.common.storage import read_arrays, read_json, write_arrays
from dist_train.corpus import store
from dist_train.corpus.utterance import Recording, Utterance
from dist_train.experiments.output import claim, stage_inputs
from dist_train.experiments.sweeps.file import load_sweep
from dist_train.experiments.sweeps.study import Study
from dist_train.frontend.settings import FrontEndSettings
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.prototypes import Prototypes
from dist_train.tasks.detection.outcomes import Outcomes
from dist_train.tasks.spotting.spots import Spots
from dist_train.training import lattice_store
from dist_train.training.checkpoint import Checkpoint
from tests.cli.invoking import output, refusal
from tests.experiments.jobs import adapted_job, predicted
from tests.layouts import features

V1 = Path(__file__).with_name("v1")
V2 = V1.with_name("v2")
HEARD = {
    f"{folder.name}/{stage}": heard
    for folder in (V1, V2, V1.with_name("v3"))
    for stage, heard in json.loads((folder / "heard.json").read_text()).items()
}
NEWER = "has format version 99, and this release reads up to [123]; upgrade dist-train"


def result(stage):
    return json.loads((V1 / stage / "result.json").read_text())


def nearly(value):
    if isinstance(value, dict):
        return {key: nearly(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(nearly, value))
    return pytest.approx(value, 1e-3, 0.011) if isinstance(value, float) else value


@pytest.mark.parametrize("stage", HEARD)
def test_a_model_hears_what_it_did(stage):
    assert any(HEARD[stage].values())
    found = predicted(V1.parent / stage / "model", [V1.parent / stage[:2] / "speech.flac"])
    assert found.to_dict("records")[0] == nearly(HEARD[stage])


def test_a_calibrated_spotter_with_competing_words():
    """It is `me` of the fixture `with_words`, in tests/stages/test_spotting.py."""
    model, audio = V1.with_name("spotter_v2") / "model", V2 / "speech.flac"
    found = json.loads(output("spot", model, audio, "--json", "--threshold=-20"))
    spot = {"keyword": "FEEL", "start": 0.19, "end": 0.36, "confidence": 0.49, "score": -8.826}
    assert found["detections"] == nearly([spot])
    assert "has no calibration" in refusal("spot", V1 / "words/me/model", audio, "--twv")[1][0]


def test_stored_lattices():
    first, *_ = lattice_store._utterances(V2 / "lattices.arrow")
    _, _, start, end, *_, boundaries, states = lattice_store._read(V2 / "lattices.arrow", 0)
    assert first.startswith("speaker")
    assert (start.min(), end.max()) == (0, len(states)) == tuple(boundaries[[0, -1]])


def test_a_stage_that_was_not_scored_at_every_iteration():
    state = Checkpoint.load(V2 / "adapted/pmce/checkpoint.npz", GmmHmm)
    assert state.history[0].dev
    assert state.history[1].dev is None
    assert "pmce" in output("compare", V2 / "adapted/sat", V2 / "adapted/pmce", "--resamples=100")


def test_a_learned_front_end():
    front_end = dist_train.load_frontend(V1 / "classifier/shapes/model")
    assert front_end(torch.ones(front_end.sample_rate)).shape == (98, 4)


@pytest.mark.parametrize(
    ("stage", "kind"), [("adapted/pmce", GmmHmm), ("classifier/shapes", Prototypes)]
)
def test_a_checkpoint(stage, kind):
    state = Checkpoint.load(V1 / stage / "checkpoint.npz", kind)
    assert [each.objective for each in state.history] == result(stage)["objective"]
    _, chosen = read_arrays(V1 / stage / "model/parameters.npz", 1)
    np.testing.assert_equal(state.best.to_arrays(), chosen)


def test_results_outcomes_and_spots():
    assert "pmce" in output("compare", V1 / "adapted/sat", V1 / "adapted/pmce", "--resamples=100")
    outcomes, spots = (
        Outcomes.load(V1 / "detectors/means", "test"),
        Spots.load(V1 / "words/me", "test"),
    )
    assert outcomes.classes == list(result("detectors/means")["classes"])
    assert spots.metrics(1)["recall"] == result("words/me")["test"]["recall"]


def test_a_feature_store(tmp_path):
    (path,) = (V1 / "store").iterdir()
    ((key, entry),) = (part := store.Part(str(path))).entries().items()
    fresh = [Utterance(key, key, Recording(V1 / "speech.flac"))]
    expected = features(fresh, tmp_path, FrontEndSettings(cepstra=4, deltas=0))[key]
    np.testing.assert_allclose(part.features(entry.row), expected, atol=1e-3)


def test_a_newer_store_is_refused_and_kept(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.ones(800), 16000)
    features(utterances := [Utterance("a", "a", Recording(tmp_path / "a.wav"))], tmp_path)
    (path,) = tmp_path.glob("*.arrow")
    table = (
        pa.ipc.open_file(path.read_bytes()).read_all().replace_schema_metadata({"version": "99"})
    )
    with pa.ipc.new_file(path, table.schema) as writer:
        writer.write_table(table)
    with pytest.raises(NewerFormatError, match=NEWER):
        features(utterances, tmp_path)


def test_a_study_opens_and_a_newer_one_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "study.db")) as database:
        database.executescript((V1 / "sweep/study.sql").read_text())
        ((name,),) = database.execute("select study_name from studies")
    settings = load_sweep(Path("sweeps/e_and_tau"), []).settings
    study, listed = (
        Study(settings, name, None, tmp_path),
        json.loads((V1 / "sweep/sweep.json").read_text()),
    )
    assert [study.values(each.params) for each in study.trials] == [
        t["values"] for t in listed["trials"]
    ]
    study.optuna.set_user_attr("version", 99)
    with pytest.raises(NewerFormatError, match=NEWER):
        Study(settings, name, None, tmp_path)


def run_model(path):
    predicted(path.parent, [V1 / "speech.flac"])


OPENERS = {
    **{
        f"adapted/pmce/model/{name}": run_model
        for name in ("model.json", "parameters.npz", "steps.npz")
    },
    "classifier/shapes/model/classifier.json": run_model,
    "classifier/shapes/model/frontend.json": dist_train.load_frontend,
    "detectors/means/model/detectors.json": run_model,
    "words/me/model/spotter.json": run_model,
    "words/word_specific/model/word_detectors.json": run_model,
    "words/word_specific/model/rules.npz": run_model,
    "words/me/test.spots.npz": lambda path: Spots.load(path.parent, "test"),
    "detectors/means/test.outcomes.npz": lambda path: Outcomes.load(path.parent, "test"),
    "adapted/pmce/checkpoint.npz": lambda path: Checkpoint.load(path, GmmHmm),
    "adapted/pmce/result.json": lambda path: output("compare", path.parent),
    "adapted/results.json": lambda path: output("compare", path.parent),
}


@pytest.mark.parametrize("name", OPENERS)
def test_a_newer_version_is_refused(name, tmp_path):
    path = shutil.copytree(V1, tmp_path / "v1") / name
    if path.suffix == ".npz":
        write_arrays(path, 99, *read_arrays(path, 1))
    else:
        path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 99}))
    with pytest.raises(dist_train.UserError, match=f"{path.name}: {NEWER}"):
        OPENERS[name](path)


def test_the_stages_of_the_first_release_do_not_look_changed(synthetic, tmp_path):
    """Their data's fingerprint is taken as it is, since audio may differ in its last bit."""
    stored = {name: read_json(V1 / "adapted" / name / "inputs.json", 1) for name in ("sat", "pmce")}
    changes = "frontend.cepstra=6", "frontend.deltas=1", "stages.tri.lda.dimensions=8"
    job, out = adapted_job(synthetic, *changes), shutil.copytree(V1 / "adapted", tmp_path / "run")
    inputs = stage_inputs(
        job, stored["sat"]["inputs"]["data"], job.further_inputs(job.read_corpus())
    )
    assert claim(out, job, inputs) == read_json(V1 / "adapted/job.json", 1)["key"]
    assert (out / "pmce/result.json").exists()
    assert not (out / "_superseded").exists()
