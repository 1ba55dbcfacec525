"""A model directory as MLflow runs it: read once, and with the code that it needs."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from dist_train.common.errors import UserError
from dist_train.inference.pyfunc import Predictor

V1 = Path(__file__).parents[1] / "formats/v1"
SPEECH = str(V1 / "speech.flac")


@pytest.mark.parametrize("stage", json.loads((V1 / "heard.json").read_text()))
def test_a_model_is_read_once(stage, tmp_path):
    predictor = Predictor(shutil.copytree(V1 / stage / "model", tmp_path / "model"))
    shutil.rmtree(tmp_path / "model")
    first, again = (predictor.predict(each) for each in (SPEECH, np.array([[SPEECH]])))
    assert first.to_dict("records") == again.to_dict("records")
    assert first["id"].tolist() == ["speech"]
    with pytest.raises(UserError, match="should be paths"):
        predictor.predict([1.5])
