import tomllib

import pytest

from dist_train.experiments.ladder import Size, ladder
from dist_train.stages.registry import job_types

ORDINARY = Size(4.5, 70_000, 41, whole_words=False, has_speakers=True, has_language_model=True)


def job_for(**changes):
    text, notes = ladder(ORDINARY._replace(**changes))
    job = job_types()[0](name="first", corpus={"path": "."}, **tomllib.loads(text))
    return job, " ".join(notes)


@pytest.mark.parametrize(
    ("changes", "stages", "note"),
    [
        ({}, "ml tri lda sat mmi", "2,100 tied states and 15,000 Gaussians"),
        ({"hours": 0.02}, "ml mmi", "at least 5 minutes"),
        ({"has_speakers": False}, "ml tri lda mmi", "No SAT"),
        ({"whole_words": True}, "ml lda sat mmi", "No triphones"),
        ({"phones": 3000}, "ml lda sat mmi", "No triphones"),
        ({"has_language_model": False}, "ml tri lda sat mmi", "trigram of the training text"),
    ],
)
def test_each_stage_starts_from_the_last_and_the_choice_is_told(changes, stages, note):
    job, notes = job_for(**changes)
    assert list(job.stages) == stages.split()
    assert [stage.start for stage in job.stages.values()] == [None, *stages.split()[:-1]]
    assert note in notes


def test_models_grow_with_the_corpus_and_a_large_search_is_spared():
    small, middle, large = (
        job_for(hours=h, words=w)[0] for h, w in ((0.5, 99), (5, 9e4), (900, 9e4))
    )
    sats = [job.stages["sat"] for job in (small, middle, large)]
    assert sats[0].tree.states < sats[1].tree.states < sats[2].tree.states <= 6000
    assert sats[0].optimizer.gaussians < sats[1].optimizer.gaussians < sats[2].optimizer.gaussians
    assert [each.dev_every for each in sats] == [None, 0, 0]
    assert middle.decode.max_active < 7000
