"""The functions behind `decode`, `align`, `score` and MLflow's loader, on a stored model."""

import json
import shutil
from unittest import mock

import pandas
import pytest
import soundfile

from dist_train import UserError
from dist_train.decoding import space
from dist_train.inference.alignment import Output, align_files
from dist_train.inference.decoding import decode_files
from dist_train.inference.pyfunc import Predictor, describe_for_mlflow
from dist_train.inference.scoring import score_files
from dist_train.inference.text_alignment import Options
from tests.formats.test_formats import HEARD, V2

MODEL, SPEECH = V2 / "adapted/pmce/model", V2 / "speech.flac"
PLAIN = V2.with_name("released_run") / "run/ml/model"  # with no first pass for fMLLR
TEXT = HEARD["v2/adapted/pmce"]["text"]


def test_words_times_and_score_come_from_one_search():
    with mock.patch.object(space, "search", wraps=space.search) as search:
        (line,) = map(json.loads, decode_files(PLAIN, [SPEECH], False, "json", None))
    assert search.call_count == 1
    assert [each["word"] for each in line["words"]] == line["text"].split() != []
    assert [each["text"] for each in line["n_best"]] == [line["text"]]


def test_decoding_gives_the_usable_files_and_then_names_the_others(tmp_path):
    (bad := tmp_path / "bad.wav").write_text("not audio")
    lines = decode_files(MODEL, [bad, SPEECH], False, "trn", None)
    assert next(lines) == f"{TEXT} (speech)\n"
    with pytest.raises(UserError, match=r"bad\.wav: is not readable audio"):
        next(lines)


def test_a_classifier_has_no_times_and_no_lattices(tmp_path):
    classifier = V2 / "classifier/shapes/model"
    with pytest.raises(UserError, match="labels whole files, without times"):
        next(decode_files(classifier, [SPEECH], False, "ctm", None))
    with pytest.raises(UserError, match="make no lattices"):
        next(decode_files(classifier, [SPEECH], False, "trn", None, (tmp_path, 8.0)))


def test_aligned_words_follow_each_other_within_the_audio(tmp_path):
    (tmp_path / "text").write_text(f"speech {TEXT}\n")
    (ctm,) = align_files(MODEL, tmp_path / "text", [SPEECH], Options(), Output())
    rows = [line.split()[2:] for line in ctm.splitlines()]
    assert " ".join(word for *_, word in rows) == TEXT
    times = [round(float(start) + end * float(n), 3) for start, n, _ in rows for end in (0, 1)]
    assert times == sorted(times)
    assert times[-1] <= soundfile.info(SPEECH).duration


def test_scoring_joins_lines_by_id_and_ignores_case_and_silence(tmp_path):
    (tmp_path / "ref").write_text("a <s> ONE TWO </s>\nb THREE\n")
    (tmp_path / "hyp").write_text("three four (b)\none <sil> to (a)\n")
    counts = score_files(tmp_path / "ref", tmp_path / "hyp").metrics("wer")
    assert (counts["words"], counts["substitutions"], counts["insertions"]) == (3, 1, 1)
    (tmp_path / "hyp").write_text("one two (a)\n")
    with pytest.raises(UserError, match=r"ref:2: .*'b'"):
        score_files(tmp_path / "ref", tmp_path / "hyp")


def test_a_predictor_keeps_the_order_and_the_repeats_of_its_input(tmp_path):
    samples, rate = soundfile.read(SPEECH)
    soundfile.write(namesake := tmp_path / SPEECH.name, samples[: rate // 30], rate)
    paths, predictor = [SPEECH, namesake, SPEECH], Predictor(MODEL)
    found = predictor.predict(pandas.DataFrame({"path": paths}))
    assert found["text"].tolist() == [TEXT, "", TEXT]
    with pytest.raises(UserError, match="needs the column 'path'"):
        predictor.predict({"file": paths})


def test_a_model_names_the_loader_that_stored_models_do(tmp_path):
    model = shutil.copytree(MODEL, tmp_path / "model", ignore=shutil.ignore_patterns("MLmodel"))
    describe_for_mlflow(model)
    stored, written = (json.loads((each / "MLmodel").read_text()) for each in (MODEL, model))
    loaders = [each["flavors"]["python_function"]["loader_module"] for each in (stored, written)]
    assert loaders == ["dist_train", "dist_train"]
