"""The estimate of a job's time follows the work that the job asks for."""

from dist_train.experiments.prepare import prepare_store
from tests.experiments.jobs import detector_job


def test_detectors_share_their_first_search_and_few_utterances_cost_less(synthetic, tmp_path):
    job = detector_job(synthetic)
    (data,) = prepare_store(job, job.store, tmp_path, workers=0).values()

    def seconds(*overrides):
        return detector_job(synthetic, *overrides).estimate(data).seconds

    one, two = "detection.classes=['eh']", "detection.classes=['eh', 'nasal']"
    renewing = "stages.means.criterion.regenerate_every=1"
    assert seconds(two, renewing) - seconds(one, renewing) > seconds(two) - seconds(one) > 0
    assert seconds("stages.means.shortest=5") < seconds()
    assert seconds("stages.mono.shortest=5") < seconds()
