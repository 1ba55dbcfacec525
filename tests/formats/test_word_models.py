"""Version 2 of word detectors, with word models and rescoring. Never make its example again.

It is the stage `rescored` of tests/experiments/words.toml, on synthetic speech.
"""

import json
from pathlib import Path

from tests.experiments.jobs import predicted
from tests.formats.test_formats import V2, nearly

STORED = Path(__file__).with_name("word_detectors_v2")


def test_the_model_hears_what_it_did():
    heard = json.loads((STORED / "heard.json").read_text())
    assert heard["text"]
    assert predicted(STORED / "model", [V2 / "speech.flac"]).to_dict("records") == [nearly(heard)]
