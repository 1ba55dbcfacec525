"""A program that has a Ray of its own, on loopback, with two GPUs that only Ray believes in."""

import os
import time

import pytest

import dist_train
from dist_train.cluster import ray_patches
from dist_train.cluster.pool import ClusterSettings
from dist_train.cluster.ray_session import joined_ray, local_ray
from dist_train.cluster.workers import open_pool
from dist_train.common import devices
from dist_train.common.errors import UserError
from tests.builders import QUICK_JOB

RESOURCES = {"CPU": 6, "GPU": 2}


@pytest.fixture(scope="module")
def under_uv():
    """As under `uv run` in a program that has imported Ray, where an upload would now fail."""
    from ray._private.runtime_env import uv_runtime_env_hook

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ray._private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV", True)
        patch.setattr(uv_runtime_env_hook, "_get_uv_run_cmdline", lambda: ["uv", "run", "job"])
        patch.setattr(uv_runtime_env_hook, "hook", lambda _: pytest.fail("Ray uploads the folder"))
        yield


@pytest.fixture
def ray(own_ray):
    """Each test must give back all that it took."""
    yield own_ray
    for _ in range(400):
        free = own_ray.available_resources()
        if (free := {name: free.get(name) for name in RESOURCES}) == RESOURCES:
            break
        time.sleep(0.05)
    assert free == RESOURCES
    assert {each["state"] for each in own_ray.util.placement_group_table().values()} <= {"REMOVED"}


@pytest.fixture(scope="class")
def own_ray(under_uv):
    with local_ray(RESOURCES["CPU"], RESOURCES["GPU"]):
        import ray

        yield ray


class TestInAProgramThatUsesRay:
    def test_a_job_runs_there_and_leaves_it_running(self, ray, synthetic, tmp_path):
        kept, earlier = ray.put("the program's own"), len(ray.util.placement_group_table())
        stages = {"stages": {"ml": {"criterion": "ml", "iterations": 1}}}
        changes = {"corpus.path": synthetic} | stages
        assert "ml" in dist_train.run(QUICK_JOB, changes, out=tmp_path, workers=1)["stages"]
        assert len(ray.util.placement_group_table()) == earlier + 1
        assert ray.get(kept) == "the program's own"

    def test_a_gpus_worker_has_its_share_of_the_cores(self, ray):
        address, half = ray.get_runtime_context().gcs_address, ClusterSettings(gpus_per_worker=0.7)
        with open_pool(1, address, 9, "cuda", half) as pool:
            assert pool.each(lambda _: devices.cores()) == [2]  # 6 × 0.7 / 2
            assert ray.available_resources()["CPU"] == 4
            with pytest.raises(UserError, match="keeps dying"):
                pool.each(lambda _: os._exit(1))

    def test_a_lost_gpu_is_not_awaited_for_ever(self, ray, monkeypatch):
        monkeypatch.setattr("dist_train.cluster.placement.NEW_NODE", 0.5)
        with open_pool(1, None, 9, "cuda", ClusterSettings(wait_for_autoscaling=True)) as pool:
            (group,) = pool.each(lambda _: ray.util.get_current_placement_group())
            ray.util.remove_placement_group(group)
            with pytest.raises(UserError, match="no GPU is free"):
                pool.each(lambda _: time.sleep(30))

    def test_another_cluster_is_refused(self, ray):
        with (
            pytest.raises(UserError, match="connected to the Ray at"),
            open_pool(1, "127.0.0.1:1", 9),
        ):
            pass


def test_joining_under_uv_uploads_nothing(under_uv, monkeypatch):
    import ray

    def init(**options):
        assert ray._private.worker._maybe_modify_runtime_env(None, False) is None
        raise ConnectionError("as far as this")

    monkeypatch.setattr(ray, "init", init)
    with pytest.raises(UserError, match="as far as this"), joined_ray("auto"):
        pass


@pytest.mark.parametrize("name", [*ray_patches.NO_PROBES, "services.start_ray_process"])
def test_a_private_name_that_ray_has_dropped_stops_the_start(name, monkeypatch):
    import ray

    start_api_server = ray._private.node.Node.start_api_server
    with monkeypatch.context() as patch:
        patch.setattr(ray, "init", lambda **_: pytest.fail("Ray is started unpatched"))
        patch.delattr(f"ray._private.{name}")
        with pytest.raises(UserError, match=f"Ray .* lacks ray._private.{name},"), local_ray(1):
            pass
    assert ray._private.node.Node.start_api_server is start_api_server
