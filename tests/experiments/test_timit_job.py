"""The TIMIT jobs, shrunk to a generated tree."""

import json

import pytest

from dist_train.corpus.layouts.timit import PHONES, TO_39
from dist_train.experiments.run import run_job
from dist_train.stages.registry import load_job
from dist_train.tasks.detection.detector import load_detectors
from dist_train.tasks.recognition.recognizer import Recognizer
from tests.builders import QUICK_JOB
from tests.cli.invoking import output
from tests.experiments.jobs import transcripts
from tests.timit_tree import write_timit_tree

DISCRIMINATIVE = ["mce_string", "mce_lattice", "pmce", "mmi", "mpe"]
SHRUNK = [
    "stages.mono.iterations=5",
    "stages.mono.optimizer.gaussians=0",
    "stages.ml.iterations=2",
    "stages.ml.tree={states=155, frames_per_state=20}",
    "stages.ml.optimizer={gaussians=170, split_from=1, split_until=1}",
    *(f"stages.{name}.iterations=1" for name in DISCRIMINATIVE),
]


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    write_timit_tree(folder := tmp_path_factory.mktemp("timit"))
    return folder


def test_a_detector_covers_the_phones_that_are_folded_into_its_own(corpus, tmp_path):
    path = QUICK_JOB.with_name("timit_mde.toml")
    trained = [
        name for name, stage in load_job(path, []).stages.items() if stage.optimizer.name == "rprop"
    ]
    changes = [
        "stages.ml.iterations=5",
        "stages.ml.optimizer.gaussians=0",
        'detection.classes=["ih"]',
    ]
    changes += [f"corpus.path={corpus}", *(f"stages.{name}.iterations=1" for name in trained)]
    stages = run_job(load_job(path, changes), tmp_path, workers=0)["stages"]
    assert len(trained) == 8
    assert all(stage["classes"]["ih"]["test"]["hits"] for stage in stages.values())
    (detector,) = load_detectors(tmp_path / "f_mde_joint/model")
    assert detector.phones == ("ih", "ix")


def test_it_trains_48_phones_and_scores_39(corpus, tmp_path):
    out = tmp_path / "out"
    job = load_job(QUICK_JOB.with_name("timit_pmce.toml"), [f"corpus.path={corpus}", *SHRUNK])
    stages = run_job(job, out, workers=0)["stages"]
    assert list(stages) == ["mono", "ml", *DISCRIMINATIVE]
    for name in DISCRIMINATIVE:
        stage = stages[name]
        assert (stage["criterion"], stage["start"], stage["states"]) == (name, "ml", 155)
        assert stage["objective"][1] > stage["objective"][0]
        assert stage["test"]["per"] < 40
    assert Recognizer.load(out / "pmce/model").grammar.lexicon.words == sorted(PHONES)

    references = out / "pmce/test.ref.trn"
    scored = {phone for phones in transcripts(references).values() for phone in phones}
    assert {"aa", "ih", "sil"} <= scored <= set(PHONES) - set(TO_39)

    # The model's own output has 48 phones, and gives the run's counts only when it is folded.
    lines = []
    for speaker in ("DR1/MDAB0", "DR2/FPAS0"):
        audio = sorted((corpus / "TEST" / speaker).glob("S[IX]*.WAV"))
        printed = output("decode", out / "pmce/model", *audio)
        lines.append(printed.replace("(", f"({speaker[4:]}_").lower())
    (tmp_path / "hyp.trn").write_text("".join(lines))
    (tmp_path / "map").write_text("".join(f"{old} {new}\n" for old, new in TO_39.items()))
    score, test = ["score", references, tmp_path / "hyp.trn", "--json"], stages["pmce"]["test"]
    counts = json.loads(output(*score, "--folding", tmp_path / "map"))
    assert (counts["wer"], counts["errors"]) == (test["per"], test["errors"])
    assert json.loads(output(*score))["errors"] > test["errors"]
