"""Jobs of detection-based recognition, and decoding with their models."""

import json
import shutil
from unittest import mock

import numpy as np
import pytest
import soundfile

from dist_train.common.errors import Problems, UserError
from dist_train.corpus.reading import read_corpus
from dist_train.corpus.synthetic import LEXICON, RATE, _speak
from dist_train.decoding.alignment import Aligner
from dist_train.experiments.output import stage_inputs
from dist_train.experiments.run import run_job
from dist_train.graphs.phone_string import word_spans
from dist_train.models.acoustic import UtterancePass
from dist_train.stages.registry import load_job
from dist_train.stages.word_detectors import evidence as word_evidence
from dist_train.stages.word_detectors.stage import FIRST_LOSSES
from dist_train.tasks.word_detectors.detectors import best_score
from dist_train.tasks.word_detectors.system import DetectionBased
from dist_train.tasks.word_detectors.tuning import TuningSet
from dist_train.tasks.word_detectors.word_models import whole_word_recognizer
from dist_train.training.hmm_trainer import HmmTrainer
from tests.builders import QUICK_JOB, assert_same_model
from tests.cli.invoking import output
from tests.experiments.jobs import audio_of, transcripts, word_job
from tests.layouts import read

LADDER = [
    "detectors",
    "duration",
    "attributes",
    "signal",
    "word_specific",
    "place",
    "word_models",
    "rescored",
]


@pytest.fixture(scope="module")
def finished(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("word_detectors")
    return out, run_job(word_job(synthetic, LADDER[-1]), out, workers=0)["stages"]


def test_by_default_evidence_only_weighs_and_the_chain_removes_errors(finished):
    ladder = [finished[1][name]["train"] for name in LADDER]
    assert len({(each["false_alarms"], each["misses"]) for each in ladder}) == 1
    assert ladder[-1]["errors"] < ladder[0]["errors"]


def test_a_words_model_starts_as_its_phones_and_learns_to_verify_it(finished, synthetic):
    system = DetectionBased.load(finished[0] / "word_models/model")
    recognizer, utterances = system.recognizer, read(synthetic).sets["test"]
    lexicon, untied = recognizer.grammar.lexicon, whole_word_recognizer(recognizer, ["SEE", "MOON"])
    passes = [
        UtterancePass(key, features, recognizer.model.scorer(), None)
        for key, features in recognizer.features(utterances, Problems())
    ]

    def likelihood(own):
        graph = own.grammar.loop(["SEE", "MOON"]).graph(own.model.topology)
        return best_score(graph, own.model.scorer().score(passes[0].features).scores)

    assert likelihood(untied) == pytest.approx(likelihood(recognizer))
    aligner, judge = (
        Aligner(recognizer.grammar, recognizer.model),
        system.steps[-1].judge(recognizer),
    )
    leads = []
    for utterance, each in zip(utterances, passes, strict=True):
        string = aligner.align(each.features, utterance.words)
        right = word_spans(string, recognizer.model.topology.silence)
        wrong = right._replace(word=(right.word + 1) % len(lexicon.words))
        leads += [*judge(each, right) - judge(each, wrong)]
    assert np.mean(np.array(leads) > 0) > 0.9


@pytest.mark.parametrize("stage", ["detectors", "word_models", "rescored"])
def test_decode_gives_the_runs_words_first_among_the_k_best(finished, synthetic, stage):
    folder = finished[0] / stage
    audio = audio_of(synthetic, folder / "test.ref.trn")
    printed = output("decode", folder / "model", *audio, "--format=json", "--n-best=3")
    lines = [json.loads(line) for line in printed.splitlines()]
    assert {e["id"]: e["text"].split() for e in lines} == transcripts(folder / "test.hyp.trn")
    for each in lines:
        scores = [one["score"] for one in each["n_best"]]
        assert (each["n_best"][0]["text"], scores) == (each["text"], sorted(scores, reverse=True))


def test_a_resumed_chain_ends_the_same_and_leaves_out_each_speaker_that_it_tunes_on(
    finished, synthetic, tmp_path
):
    out = shutil.copytree(finished[0], tmp_path / "out")
    shutil.rmtree(out / LADDER[-1])
    with mock.patch.object(word_evidence, "HmmTrainer", wraps=HmmTrainer) as trainer:
        results = run_job(word_job(synthetic, LADDER[-1]), out, workers=0)
    last = results["stages"][LADDER[-1]]
    assert all(last[key] == finished[1][LADDER[-1]][key] for key in ("tuned", "train", "test"))
    train = transcripts(out / "rescored/train.ref.trn").keys()
    absent = [{key.split("-")[0] for key in train - c.kwargs["only"]} for c in trainer.mock_calls]
    assert list(map(len, absent)) == [1] * (5 - len(results["data"]["dev_speakers"]))
    assert len(set().union(*absent)) == len(absent) > 0


def test_steps_work_alone_and_a_threshold_prunes(finished, synthetic, tmp_path):
    """Tuning is made to count every hypothesis as an error, so it takes the harshest threshold."""
    out = shutil.copytree(finished[0], tmp_path / "out")
    step = 'stages.signal={start="detectors", prune={name="word_specific", weights=[0]}}'
    changes = step, "stages.signal.prune.losses=[0]", "stages.rescored.start=signal"
    with mock.patch.object(TuningSet, "errors", lambda _, own, *__: own.survives.sum()):
        stages = run_job(word_job(synthetic, "rescored", *changes), out, workers=0)["stages"]
    before, pruned, rescored = (
        stages[name]["train"] for name in ("detectors", "signal", "rescored")
    )
    assert before["false_alarms"] - pruned["false_alarms"] > 5 * (
        pruned["misses"] - before["misses"]
    )
    assert rescored["false_alarms"] == pruned["false_alarms"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("stages.rescored.start=mono", "a stage with prune or rescore, and no other"),
        ('stages.more={start="rescored", prune="place"}', "no stage can follow one with rescore"),
        ("stages.rescored.prune=place", "a stage with prune has no use for rescore"),
    ],
)
def test_rescoring_ends_a_chain_of_word_detectors(synthetic, change, message):
    with pytest.raises(UserError, match=message):
        word_job(synthetic, "rescored", change)


def test_asking_for_the_first_releases_thresholds_is_a_change(synthetic):
    asked = f"stages.duration.prune.losses={list(FIRST_LOSSES)}"
    usual, other = word_job(synthetic, "duration"), word_job(synthetic, "duration", asked)
    corpus = usual.read_corpus()
    assert stage_inputs(usual, "", usual.further_inputs(corpus)) != stage_inputs(
        other, "", other.further_inputs(corpus)
    )


def test_a_job_starts_from_another_runs_model(finished, synthetic, tmp_path):
    model = finished[0] / "mono/model"
    loading = [f"model.load={model}", "stages.mono.iterations=0"]
    stages = run_job(word_job(synthetic, "mono", *loading), tmp_path, workers=0)["stages"]
    assert_same_model(tmp_path / "mono/model", model)
    assert stages["mono"]["test"] == finished[1]["mono"]["test"]
    with pytest.raises(UserError, match=r"frontend\.cepstra: should be as in the loaded model"):
        run_job(word_job(synthetic, "mono", *loading, "frontend.cepstra=5"), tmp_path, workers=0)


def write_tidigits_tree(folder):
    """Synthetic words stand in for the digits."""
    random = np.random.default_rng(0)
    sounds = dict(zip("123456789OZ", (ways[0].split() for ways in LEXICON.values()), strict=False))
    speakers = [
        f"TRAIN/{group}/{name}" for group in ("MAN", "WOMAN") for name in ("AE", "BD", "CB")
    ]
    for speaker in (*speakers, "TEST/MAN/AH", "TEST/WOMAN/AK", "TEST/BOY/BG"):
        (own := folder / "TIDIGITS" / speaker).mkdir(parents=True)
        voice = random.uniform((90, 0.9, 0.95), (220, 1.2, 1.05))
        strings = ("".join(random.choice(list(sounds), 3)) for _ in range(4))
        for name in (*sounds, *strings):
            phones = ["SIL", *(phone for mark in name for phone in sounds[mark]), "SIL"]
            samples = _speak(phones, voice, random)
            soundfile.write(own / f"{name}A.WAV", samples, RATE, "PCM_16", format="NIST")


def test_the_tidigits_job_on_a_generated_tree(tmp_path):
    write_tidigits_tree(corpus := tmp_path / "corpus")
    shrunk = ["stages.conventional.iterations=8", "stages.conventional.optimizer.gaussians=0"]
    path = QUICK_JOB.with_name("tidigits_detection_asr.toml")
    job = load_job(path, [f"corpus.path={corpus}", *shrunk])
    stages = run_job(job, tmp_path / "out", workers=0)["stages"]
    said = transcripts(tmp_path / "out/detectors/test.ref.trn")
    assert (len(said), said["man_ah_za"], said["woman_ak_oa"]) == (30, ["ZERO"], ["OH"])
    assert stages["conventional"]["states"] == 11 * 12 + 3
    assert stages["detectors"]["test"]["wer"] < 50

    shutil.copy(corpus / "TIDIGITS/TEST/MAN/AH/1A.WAV", corpus / "TIDIGITS/TEST/MAN/AH/NOTES.WAV")
    with pytest.raises(UserError, match=r"NOTES\.WAV: is not named by its digits"):
        read_corpus(job.corpus)
