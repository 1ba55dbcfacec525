"""Running a command on a cluster's head node, through Ray Jobs."""

import asyncio
import importlib.util
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from dist_train.cluster.ray_session import check_reachable
from dist_train.common.errors import UserError
from dist_train.common.secrets import redacted

CHATTY_LOGGERS = (
    "ray._private.runtime_env.packaging",
    "ray.dashboard.modules.dashboard_sdk",
    "ray.dashboard.modules.job.sdk",
)


class Submission:
    def __init__(
        self, address: str, command: str, files: Path, variables: Mapping[str, str]
    ) -> None:
        """Submit a shell command, which runs with `variables` in a copy of the folder `files`."""
        self._address = address
        if urlsplit(address).scheme not in ("http", "https"):
            expected = "expected the dashboard's, as http://HOST:8265"
            raise UserError(f"--address {redacted(address)}: {expected}")
        if not importlib.util.find_spec("aiohttp_cors"):
            raise UserError("submitting needs Ray's job client: install dist-train[cluster]")
        check_reachable(address)
        from ray.job_submission import JobSubmissionClient

        for chatty in CHATTY_LOGGERS:
            logging.getLogger(chatty).setLevel(logging.WARNING)
        with self._talking():
            self._client = JobSubmissionClient(address)
            environment = {"working_dir": str(files), "env_vars": dict(variables)}
            self.id = self._client.submit_job(entrypoint=command, runtime_env=environment)

    def follow(self, show: Callable[[str], None]) -> None:
        """Show the job's output until it ends. Ctrl-C stops the job too."""

        async def tail() -> None:
            async for text in self._client.tail_job_logs(self.id):
                show(text)
            while not self._client.get_job_status(self.id).is_terminal():
                await asyncio.sleep(1)

        with self._talking():
            try:
                asyncio.run(tail())
            except KeyboardInterrupt:
                self._client.stop_job(self.id)
                raise
            status = self._client.get_job_status(self.id).value
        if status != "SUCCEEDED":
            raise UserError(f"the job {self.id} has {status.lower()}")

    @contextmanager
    def _talking(self) -> Iterator[None]:
        from aiohttp import ClientError
        from ray.exceptions import RayError

        try:
            yield
        except (OSError, RuntimeError, ValueError, ClientError, RayError) as error:
            raise UserError(
                redacted(f"Ray Jobs at {self._address}: {error}", self._address)
            ) from None
