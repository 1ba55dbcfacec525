"""The keys that choose, prune and rescore with language models, and what a model keeps of them."""

import json
import shutil

import pytest

from dist_train.corpus.arpa import write_arpa
from dist_train.corpus.estimation import estimate_trigram
from dist_train.experiments.run import run_job
from dist_train.tasks.recognition import grammar_files
from dist_train.tasks.recognition.recognizer import Recognizer
from tests.builders import edit, small_job
from tests.cli.invoking import output
from tests.experiments.jobs import audio_of
from tests.layouts import read, write_lines

WEAK = [
    "stages.ml.iterations=3",
    "stages.ml.dev_every=0",
    "frontend.cepstra=2",
    "frontend.deltas=0",
]


def run(corpus, out, *overrides):
    """The weak stage's test errors, and its grammar."""
    stages = run_job(small_job(corpus, *WEAK, *overrides).up_to("ml"), out, workers=0)["stages"]
    return stages["ml"]["test"]["errors"], Recognizer.load(out / "ml/model").grammar


@pytest.fixture(scope="module")
def leaked(synthetic, tmp_path_factory):
    """A text and an ARPA model of the test set's own sentences, which must therefore help."""
    corpus, folder = read(synthetic), tmp_path_factory.mktemp("leaked")
    sentences = [each.words for each in corpus.sets["test"]] * 5
    write_lines(folder / "text", (" ".join(each).lower() + "." for each in sentences))
    write_arpa(estimate_trigram(sentences, corpus.lexicon.words), folder / "lm.arpa")
    return folder, run(synthetic, folder / "plain")[0]


def test_a_trigram_of_a_text_or_of_the_training_set(leaked, synthetic, tmp_path):
    errors, grammar = run(synthetic, tmp_path, f"corpus.language_model_text={leaked[0]}/text")
    assert errors < leaked[1]
    _, own = run(synthetic, tmp_path, "decode.language_model=trigram")
    assert grammar.language_model.order == own.language_model.order == 3
    assert grammar.language_model.size != own.language_model.size


@pytest.mark.parametrize("as_text", [10**6, 0], ids=["arpa", "arrays"])
@pytest.mark.parametrize(
    "keys",
    [["corpus.rescoring_model={}"], ["corpus.language_model={}", "decode.first_pass_ngrams=1"]],
    ids=["named", "pruned"],
)
def test_a_larger_model_rescores_in_the_job_and_in_its_saved_model(
    keys, as_text, leaked, synthetic, tmp_path, monkeypatch
):
    monkeypatch.setattr(grammar_files, "LARGEST_AS_TEXT", as_text)
    errors, grammar = run(synthetic, tmp_path, *(key.format(leaked[0] / "lm.arpa") for key in keys))
    assert errors < leaked[1]
    assert grammar.language_model.order < grammar.rescoring_model.order == 3
    assert (tmp_path / "ml/model/rescoring_lm.arpa").exists() == bool(as_text)
    audio = audio_of(synthetic, tmp_path / "ml/test.ref.trn")
    expected = (tmp_path / "ml/test.hyp.trn").read_text()
    assert output("decode", tmp_path / "ml/model", *audio) == expected


def test_new_probabilities_retrain_a_stage_unless_it_never_read_any(synthetic, tmp_path):
    corpus, out = shutil.copytree(synthetic, tmp_path / "corpus"), tmp_path / "run"
    lexicon = corpus / "etc/synthetic.dic"
    word, *phones = lexicon.read_text().splitlines()[0].split()
    lexicon.write_text(f"{word} 0.25 {' '.join(phones[::-1])}\n{lexicon.read_text()}")
    shares = run(corpus, out)[1].lexicon.probabilities[word]
    assert min(shares) == pytest.approx(0.25 * max(shares))
    edit(lexicon, "0.25", "1.0")
    assert not run(corpus, out)[1].lexicon.probabilities

    record = json.loads((out / "ml/inputs.json").read_text())
    del record["inputs"]["pronunciation_probabilities"]  # as the first release wrote it
    (out / "ml/inputs.json").write_text(json.dumps(record))
    edit(lexicon, "1.0", "0.25")
    assert not run(corpus, out)[1].lexicon.probabilities
