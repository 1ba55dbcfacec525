"""The Python interface, through the names that `dist_train` exports."""

import inspect
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import dist_train
from dist_train import SequenceLoss, UserError
from dist_train.criteria.registry import criteria
from dist_train.tasks.recognition.recognizer import Recognizer
from tests.cli.invoking import output
from tests.experiments.jobs import transcripts

MANUAL = Path(__file__).parents[2] / "docs/python.md"
SMALL = {"stages.ml.iterations": 8, "stages.mmi.iterations": 1}
SMALL["stages.ml.optimizer"] = {"gaussians": 70, "split_from": 4, "split_until": 6}


@pytest.fixture(scope="module")
def finished(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("api")
    return out, dist_train.run("an4_quick", SMALL | {"corpus.path": synthetic}, out=out, workers=0)


@pytest.fixture(scope="module")
def model(finished):
    return dist_train.load_model(finished[0] / "ml/model")


@pytest.fixture(scope="module")
def audio(synthetic):
    return sorted(synthetic.glob("wav/speaker00/*.wav"))


def test_the_exports_are_documented():
    manual = MANUAL.read_text()
    for name in dist_train.__all__:
        assert f"`{name}" in manual
        assert inspect.getdoc(getattr(dist_train, name))


def test_run_returns_its_results(finished):
    assert finished[1] == json.loads((finished[0] / "results.json").read_text())
    with pytest.raises(UserError, match="did you mean 'iterations'"):
        dist_train.run("an4_quick", {"stages.ml.iteratons": 1})


def test_a_model_decodes_as_the_job_and_the_command_did(finished, model, audio):
    found = model.decode_files(audio)
    assert {k: v.text.split() for k, v in found.items()} == transcripts(
        finished[0] / "ml/test.hyp.trn"
    )
    line = json.loads(output("decode", finished[0] / "ml/model", audio[0], "--format=json"))
    assert [vars(word) for word in model.decode(str(audio[0])).words] == line["words"]
    with pytest.raises(UserError, match=r"absent\.wav: no such file"):
        model.decode("absent.wav")


def test_the_length_limit_holds_for_neither_decoding_nor_alignment(
    finished, model, audio, tmp_path
):
    recognizer, strict = Recognizer.load(finished[0] / "ml/model"), tmp_path / "model"
    frontend = recognizer.frontend.model_copy(update={"max_seconds": 0.1})
    replace(recognizer, frontend=frontend).save(strict)
    assert dist_train.load_model(strict).decode(audio[0]) == model.decode(audio[0])
    assert list(dist_train.load_model(strict).features(audio[0])) == [audio[0].stem]
    assert output("decode", strict, audio[0]) == output(
        "decode", finished[0] / "ml/model", audio[0]
    )
    text = finished[0] / "ml/test.ref.trn"
    assert output("align", strict, text, audio[0]) == output(
        "align", finished[0] / "ml/model", text, audio[0]
    )


def test_scores_that_follow_an_alignment_decode_to_its_text(finished, model, audio):
    said = transcripts(finished[0] / "ml/test.ref.trn")
    for key, features in model.features(audio).items():
        states = model.align(features, text := " ".join(said[key]))
        assert model.decode_scores(50 * np.eye(model.num_states)[states]).text == text


@pytest.mark.parametrize("criterion", criteria())
def test_gradcheck(model, criterion):
    loss = SequenceLoss(model, criterion, texts=["ME SEE", "me"], acoustic_scale=0.3)
    torch.manual_seed(0)
    scores = torch.randn(14, model.num_states, dtype=torch.float64, requires_grad=True)
    target = loss.prepare(scores, "ME SEE")
    # Scaled to a largest slope of 1, so that a flat sigmoid cannot hide under the tolerance.
    steepest = torch.autograd.grad(loss(scores, target), scores)[0].abs().max()
    assert steepest > 0
    assert loss(scores, target) == loss(scores, "me see")
    assert torch.autograd.gradcheck(lambda x: loss(x, target) / steepest, scores, atol=1e-5)


def test_a_loss_refuses_what_it_cannot_use(model):
    loss, scores = SequenceLoss(model), torch.zeros(20, model.num_states)
    for call, message in (
        (lambda: SequenceLoss(model, "mde"), "'mde' is no loss"),
        (lambda: SequenceLoss(model, "bmmi", bost=1), "did you mean 'boost'"),
        (lambda: loss(scores, "XYZZY"), "'XYZZY' is not in the model's lexicon"),
        (lambda: loss(scores[:2], "ME"), "2 frames are too few"),
        (lambda: loss(scores[None], "ME"), r"should be \[frames, "),
        (lambda: loss(scores / 0, "ME"), "finite numbers only"),
        (lambda: loss(scores[:19], loss.prepare(scores, "ME")), "another number of frames"),
        (lambda: loss(scores, ["ME"]), r"should be \[1, frames, states"),
        (lambda: loss(scores[None], ["ME"], [21]), "lengths: should be 1 whole numbers"),
        (lambda: loss(scores, "ME", [20]), "lengths: are for a batch"),
    ):
        with pytest.raises(UserError, match=message):
            call()


@pytest.mark.parametrize("criterion", ["lf_mmi", "smbr"])
def test_a_padded_batch_has_the_losses_and_gradients_of_its_utterances(model, criterion):
    texts, lengths = ["ME SEE", "ME", "SEE"], [20, 9, 14]
    loss = SequenceLoss(model, criterion, texts=texts)
    torch.manual_seed(0)
    scores = torch.randn(3, 20, model.num_states, dtype=torch.float64)
    scores[1, 9:] = torch.nan  # the padding is never read
    scores.requires_grad_()
    alone = torch.stack([loss(scores[i, :n], texts[i]) for i, n in enumerate(lengths)])
    for targets in (texts, loss.prepare(scores, texts, torch.tensor(lengths))):
        assert torch.equal(loss(scores, targets, lengths, reduction="none"), alone)
    (batched,) = torch.autograd.grad(loss(scores, texts, lengths, reduction="mean"), scores)
    torch.testing.assert_close(batched, torch.autograd.grad(alone.mean(), scores)[0])
    assert loss(scores, texts, reduction="none").isnan().tolist() == [False, True, False]


def test_a_models_own_scores_give_the_targets_for_another_network(finished, model, audio):
    key, features = next(iter(model.features(audio).items()))
    text = " ".join(transcripts(finished[0] / "ml/test.ref.trn")[key])
    loss = SequenceLoss(model, "lf_mmi", texts=[text], acoustic_scale=1)
    target = loss.prepare(torch.from_numpy(0.1 * model.scores(features)), text)
    scores = torch.zeros(len(features), model.num_states, requires_grad=True)
    for _ in range(20):
        scores = scores - 5 * torch.autograd.grad(loss(scores, target), scores)[0]
    assert model.decode_scores(scores, lm_weight=1).text == text
