"""The [cluster] table of a job."""

from pydantic import Field

from dist_train.common.settings import Settings


class ClusterSettings(Settings):
    gpus_per_worker: float = Field(
        1.0, gt=0, le=1, description='With `device = "cuda"`; below 1, workers share a GPU.'
    )
    wait_for_autoscaling: bool = Field(
        False, description="Wait for the CPUs and GPUs that a cluster lacks, however long it takes."
    )
