"""Comparing a run that met faults with one that did not."""

import json

from tests.builders import assert_same_model


def assert_undisturbed(out, undisturbed, stages):
    """An objective is a sum over all utterances, so it shows one that is lost or counted twice."""
    found, expected = (
        json.loads((each / "results.json").read_text()) for each in (out, undisturbed)
    )
    for stage in stages:
        assert_same_model(out / stage / "model", undisturbed / stage / "model")
        for key in ("objective", "train", "dev", "test"):
            assert found["stages"][stage][key] == expected["stages"][stage][key]
