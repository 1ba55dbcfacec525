"""A second kind of acoustic model goes through the search, the criteria and the loop unchanged."""

from dataclasses import replace

import numpy as np
import pytest

import dist_train
from dist_train.experiments.run import run_job
from dist_train.models.kinds import KINDS
from dist_train.tasks.recognition.recognizer import Recognizer
from tests.experiments.jobs import adapted_job, audio_of, stop_at, transcripts
from tests.seams.linear_model import LinearModel


@pytest.fixture
def toy(synthetic, tmp_path, monkeypatch):
    """A model directory with the toy in the place of a trained GMM."""
    monkeypatch.setitem(KINDS, LinearModel.kind, LinearModel)
    run_job(adapted_job(synthetic).up_to("mono"), tmp_path / "gmm", workers=0)
    recognizer = Recognizer.load(tmp_path / "gmm/mono/model")
    replace(recognizer, model=LinearModel.like(recognizer.model)).save(tmp_path / "toy")
    return tmp_path / "toy"


def test_it_decodes_and_trains_by_mmi_in_a_job_that_is_interrupted(toy, synthetic, tmp_path):
    stages = (
        'stages={toy={criterion="ml", iterations=0}, mmi={start="toy", iterations=4, '
        'criterion={name="mmi", acoustic_scale=0.02}, '
        'optimizer={name="rprop", groups=["weights"], step=0.002}}}'
    )
    job, out = adapted_job(synthetic, stages, f"model.load={toy}"), tmp_path / "run"
    with pytest.raises(KeyboardInterrupt):
        run_job(job, out, workers=0, report=stop_at("mmi", 1))
    first, trained = run_job(job, out, workers=0)["stages"].values()
    assert first["test"]["wer"] < 50
    assert np.all(np.diff(trained["objective"]) > 0)
    assert trained["train"]["wer"] <= first["train"]["wer"]

    assert isinstance(Recognizer.load(out / "mmi/model").model, LinearModel)
    audio = audio_of(synthetic, out / "mmi/test.ref.trn")
    found = dist_train.load_model(out / "mmi/model").decode_files(audio)
    assert {k: v.text.split() for k, v in found.items()} == transcripts(out / "mmi/test.hyp.trn")


def test_a_release_that_lacks_the_kind_says_so(toy, monkeypatch):
    monkeypatch.delitem(KINDS, LinearModel.kind)
    with pytest.raises(dist_train.UserError, match="holds a model of the kind 'linear'"):
        dist_train.load_model(toy)
