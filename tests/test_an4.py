"""The main job on real speech."""

import json
from dataclasses import replace

import jiwer
import pytest

from dist_train.common.errors import Problems
from dist_train.corpus.lexicon import Lexicon, read_pronunciations
from dist_train.corpus.vocabulary import read_language_model
from dist_train.decoding.grammar import Grammar
from dist_train.tasks.recognition.recognizer import Recognizer
from tests.builders import QUICK_JOB, dist_train
from tests.layouts import read

NEAREST = {"DH": "TH", "NG": "N", "OY": "OW", "SH": "CH", "UH": "UW", "ZH": "JH"}  # AN4 lacks these


@pytest.fixture(scope="module")
def trained(an4, tmp_path_factory):
    out = tmp_path_factory.mktemp("an4")
    result = dist_train("run", QUICK_JOB, f"--set=corpus.path={an4}", "--out", out, "--workers", 2)
    assert result.returncode == 0, result.stderr
    return out, json.loads((out / "results.json").read_text())["stages"]


def test_the_baseline_is_sound(trained):
    test = trained[1]["ml"]["test"]
    assert test["words"] == 773
    assert test["wer"] <= 12


def test_mmi_raises_its_objective_and_cuts_the_training_errors(trained):
    ml, mmi = trained[1]["ml"], trained[1]["mmi"]
    assert mmi["objective"] == sorted(set(mmi["objective"]))
    assert mmi["train"]["errors"] <= 0.7 * ml["train"]["errors"]


@pytest.mark.parametrize("stage", ["ml", "mmi"])
def test_jiwer_finds_the_same_errors_in_the_written_transcripts(trained, stage):
    out, stages = trained
    references, hypotheses = (
        [line.rpartition("(")[0] for line in (out / stage / name).read_text().splitlines()]
        for name in ("test.ref.trn", "test.hyp.trn")
    )
    assert 100 * jiwer.wer(references, hypotheses) == pytest.approx(stages[stage]["test"]["wer"])


def test_the_model_decodes_with_the_full_english_lexicon_and_bigram(trained, an4):
    """AN4's strings of letters are unlikely English, so only its dates and numbers are decoded."""
    english, own = an4.with_name("english"), Recognizer.load(trained[0] / "mmi/model")
    if not english.is_dir():
        pytest.skip("needs english/ beside an4/, with cmudict.dict and bigram.arpa.gz")
    known = own.grammar.lexicon
    entries = read_pronunciations(english / "cmudict.dict", Problems())
    ways = {
        word: [tuple(NEAREST.get(phone, phone) for phone in way) for way in variants]
        for word, variants in entries.items()
    }
    lexicon = Lexicon(ways, known.phones, known.silence, [])
    grammar = Grammar(lexicon, read_language_model(english / "bigram.arpa.gz", lexicon), 0.5)
    assert len(grammar.language_model.vocabulary) > 70_000
    decoder = replace(own, grammar=grammar, max_active=3000).decoder

    speech = read(an4).sets["test"]
    speech = [each for each in speech if each.speaker in sorted({u.speaker for u in speech})[:3]]
    said = {u.id: " ".join(u.words).lower() for u in speech if min(map(len, u.words)) > 2}
    heard = {
        key: " ".join(decoder.transcribe(own.model.scorer().stream(features)))
        for key, features in own.features(speech, Problems())
        if key in said
    }
    assert len(said) >= 10
    assert jiwer.wer(list(said.values()), [heard[key] for key in said]) < 0.5
