import re
from pathlib import Path

import pytest

from dist_train.common.errors import UserError
from dist_train.stages.registry import load_job
from docs.make_keys import with_key_tables
from tests.builders import QUICK_JOB, hmm_criteria

JOB = """\
[corpus]
path = "data"

[stages.ml]
criterion = "ml"

[stages.mmi]
start = "ml"
criterion = "mmi"
optimizer = { name = "ebw", tau = 50 }
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "mine.toml").write_text(JOB)
    return tmp_path / "mine.toml"


def test_names_stand_for_tables_and_optimisers_have_defaults(path):
    job = load_job(path)
    assert job.name == "mine"
    assert [stage.optimizer.name for stage in job.stages.values()] == ["em", "ebw"]


def test_set_takes_toml_values_and_bare_text(path):
    job = load_job(
        path,
        [
            "corpus.path=2024",
            "name=a b=c",
            "stages.mmi.criterion.lattice.beam=4",
            "stages.mmi.optimizer=rprop",
            'stages.mmi.optimizer.groups=["means"]',
            "frontend.normalise_variance=true",
        ],
    )
    stage = job.stages["mmi"]
    assert (job.corpus.path, job.name, job.frontend.normalise_variance) == (
        Path("2024"),
        "a b=c",
        True,
    )
    assert (stage.criterion.lattice.beam, stage.optimizer.groups) == (4, ("means",))


@pytest.mark.parametrize("optimizer", ['optimizer = { name = "ebw" }', 'optimizer = "ebw"', ""])
def test_set_makes_the_tables_on_its_way(path, optimizer):
    path.write_text(JOB.replace('optimizer = { name = "ebw", tau = 50 }', optimizer))
    job = load_job(path, ["stages.mmi.optimizer.ratios.means=2", "stages.mmi.decode.beam=5"])
    ratios = job.stages["mmi"].optimizer.ratios
    assert (ratios.means, ratios.variances) == (2, 1)
    assert (job.decoding("mmi").beam, job.decoding("ml").beam) == (5, 16)


def test_phones_cannot_keep_a_tree_that_asks_about_words(path):
    tree = 'stages.tri={start="ml", criterion="ml", tree={word_places=true}}'
    with pytest.raises(UserError, match=r"stages\.last\.units: .* give this stage a tree"):
        load_job(path, [tree, 'stages.last={start="tri", criterion="ml", units="phones"}'])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("path =", "pth =", "mine.toml:2: corpus.pth: unknown key; did you mean 'path'?"),
        ("tau", "tua", "mine.toml:10: stages.mmi.optimizer.tua: unknown key; did you mean 'tau'?"),
        ("[stages.ml]", "[stage.ml]", "mine.toml:4: stage: unknown key; did you mean 'stages'?"),
        (
            '"mmi"',
            '"mim"',
            "mine.toml:9: stages.mmi.criterion: unknown name 'mim'; did you mean 'mmi'?",
        ),
        ("50", "-1", "stages.mmi.optimizer.tau: should be greater than or equal to 0 (got -1)"),
        ('start = "ml"', "", "mine.toml:7: stages.mmi: 'mmi' needs start"),
        ('start = "ml"', 'start = "mmi"', "'mmi' is no earlier stage"),
        ('"ebw", tau = 50', '"em"', "'em' cannot train 'mmi'"),
        ("[stages.mmi]", '[stages."../up"]', "a name has only letters"),
        ('criterion = "ml"', "", "mine.toml:4: stages.ml.criterion: is required"),
        (
            'criterion = "ml"',
            'criterion = "ml"\n[stages.ml.tree]\nstate = 9',
            "mine.toml:7: stages.ml.tree.state: unknown key; did you mean 'states'?",
        ),
        ('criterion = "ml"', 'criterion = "ml"\ntree = {}', "toml:4: stages.ml: tree needs start"),
        ('criterion = "ml"', 'criterion = "ml"\nfmllr = {}', "stages.ml: fmllr needs start"),
        ('"data"', "data", "is not valid TOML: Invalid value (at line 2"),
    ],
)
def test_faults_in_the_file_are_placed(path, old, new, message):
    path.write_text(JOB.replace(old, new))
    with pytest.raises(UserError, match=re.escape(message)):
        load_job(path)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("stages.mmi.criterion.lattice.bean=3", "did you mean 'beam'?"),
        (
            "stages.ml.iterations=many",
            "--set stages.ml.iterations=many: stages.ml.iterations: should",
        ),
        ("stages.ml.iterations=true", "should be a number"),
        (
            "stages.mni.iterations=3",
            "--set stages.mni.iterations=3: stages.mni.criterion: is required",
        ),
        ("frontend.high_hz=9000", "high_hz <= sample_rate / 2"),
        ("decode.lm_weights=[0]", "decode.lm_weights: should be greater than 0"),
        ("corpus.path.x=1", "corpus.path is not a table"),
        ("corpus.path", "expected KEY=VALUE"),
        ("stages.mmi.optimizer.ratios.mean=2", "ratios.mean: unknown key; did you mean 'means'?"),
        ("stages.mmi.decode.lm_weight=9", "did you mean 'lm_weights'?"),
        ("stages.mmi.fmllr=true", "stages.mmi.fmllr: should be a table; {} takes its defaults"),
        ("stages.mmi.units=phone", "stages.mmi.units: should be 'phones'"),
        ("stages.mmi.lda={}", "lda and tree start a new model"),
        ("stages.mmi.iterations=-1", "should be greater than or equal to 0"),
        ("corpus.folds=1", "--set corpus.folds=1: corpus.folds: should be 0"),
        ("corpus.speeds=[9.0]", "corpus.speeds: should be less than or equal to 2"),
        ("corpus.speeds=0.9", "corpus.speeds: should be a list"),
    ],
)
def test_faults_in_overrides_are_placed(path, override, message):
    with pytest.raises(UserError, match=re.escape(message)):
        load_job(path, [override])


@pytest.mark.parametrize("shipped", sorted(QUICK_JOB.parent.glob("*.toml")), ids=lambda p: p.stem)
def test_a_shipped_job_loads_and_names_no_particular_machine(shipped):
    assert load_job(shipped).corpus.path.parts[0] == "data"


def test_the_an4_jobs_start_every_other_criterion_from_a_baseline():
    stages = load_job(QUICK_JOB.with_name("an4_criteria.toml")).stages
    every = {kind.model_fields["name"].default for kind in hmm_criteria()}
    compared = {name: stage.criterion.name for name, stage in stages.items() if stage.start == "ml"}
    others = (load_job(QUICK_JOB.with_name(f"an4_{job}.toml")) for job in ("mde", "spotting"))
    elsewhere = {stage.criterion.name for job in others for stage in job.stages.values()}
    of_networks = load_job(QUICK_JOB.with_name("an4_network.toml")).up_to("mmi").stages.values()
    elsewhere |= {stage.criterion.name for stage in of_networks}
    assert compared == {name: name for name in every - elsewhere}


def test_the_manual_lists_the_present_keys():
    page = (Path(__file__).parents[2] / "docs/keys.md").read_text()
    assert page == with_key_tables(page), "run `make docs`"
