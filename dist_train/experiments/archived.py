"""Fitting a job's front end to a corpus that brings its own features."""

from typing import TypeVar

from dist_train.common.errors import UserError
from dist_train.corpus.kaldi import archived_width
from dist_train.experiments.job_base import OnCorpus

Fitted = TypeVar("Fitted", bound=OnCorpus)


def fitted_to_archives(job: Fitted) -> Fitted:
    """The matrices stand in for the cepstra, so they are normalised and get deltas."""
    if job.frontend.archived:
        raise UserError("frontend.archived: is not a key; did you mean corpus.archives?")
    if (width := archived_width(job.corpus)) is None:
        return job
    needs_audio = {
        "learned filters and the 'signal' step": job.reads_spectra or job.frontend.weights,
        "corpus.speeds": job.corpus.other_speeds,
        "[segments]": getattr(job, "segments", None),
    }
    if refused := [name for name, is_used in needs_audio.items() if is_used]:
        raise UserError(
            f"{job.corpus.path}: gives features, but audio is needed for {' and '.join(refused)}"
        )
    frontend = job.frontend.model_copy(update={"archived": True, "cepstra": width})
    return job.model_copy(update={"frontend": frontend})
