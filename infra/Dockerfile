# One image for Ray's nodes and for the MLflow server. From the repository's root:
#   docker build --file infra/Dockerfile --tag dist-train .
FROM python:3.11-slim

# KubeRay's probes use wget. With the cluster launcher, the head starts workers by ssh and rsync.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends openssh-client rsync wget \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY dist_train /src/dist_train
COPY jobs /src/jobs
RUN pip install --no-cache-dir --constraint /src/constraints.txt '/src[cluster,postgres]' \
    && useradd --create-home --uid 1000 ray \
    && install --directory --owner ray /artifacts /work

ENV RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 MLFLOW_DISABLE_TELEMETRY=true
USER ray
WORKDIR /work
CMD ["dist-train", "--help"]
