"""Running a command on a cluster's head node, through Ray Jobs."""

import asyncio
import importlib.util
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import aclosing, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from dist_train.cluster.ray_session import check_reachable
from dist_train.common.errors import UserError
from dist_train.common.secrets import redacted

CHATTY_LOGGERS = (
    "ray._private.runtime_env.packaging",
    "ray.dashboard.modules.dashboard_sdk",
    "ray.dashboard.modules.job.sdk",
)
QUIET_SECONDS = 20.0  # after which the output's stream is opened again, as it may have died unseen
PAUSE_SECONDS, MOST_FAILURES = 2.0, 60  # of reaching the head, in a row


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
        with self._talking():
            try:
                status = asyncio.run(_Follower(self._client, self.id, show).to_the_end())
            except KeyboardInterrupt:
                self._client.stop_job(self.id)
                raise
        if status != "SUCCEEDED":
            raise UserError(f"the job {self.id} has {status.lower()}")

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except _faults() as error:
            message = f"Ray Jobs at {self._address}: {error}"
            raise UserError(redacted(message, self._address)) from None


class _Follower:
    """It shows each part of a job's output once, however often the connection breaks."""

    def __init__(self, client: Any, job: str, show: Callable[[str], None]) -> None:
        self._client, self._job, self._show, self._shown = client, job, show, 0

    async def to_the_end(self) -> str:
        """Return the job's final status."""
        failures = 0
        while True:
            try:
                is_whole = await self._read()
                if (status := self._client.get_job_status(self._job)).is_terminal():
                    if not is_whole:
                        self._show(self._client.get_job_logs(self._job)[self._shown :])
                    return str(status.value)
                failures = 0
            except BrokenPipeError:  # of our own output, as when it goes to `head`
                raise
            except _faults() as error:
                if (failures := failures + 1) == MOST_FAILURES:
                    raise ConnectionError(f"{error}; the job {self._job} may go on") from None
            await asyncio.sleep(PAUSE_SECONDS)

    async def _read(self) -> bool:
        """Show what is new in a stream, which begins at the start. Return whether it ended."""
        received = 0
        async with aclosing(self._client.tail_job_logs(self._job)) as stream:
            while True:
                try:
                    text = await asyncio.wait_for(anext(stream), QUIET_SECONDS)
                except (StopAsyncIteration, TimeoutError) as end:
                    return isinstance(end, StopAsyncIteration)
                if (received := received + len(text)) > self._shown:
                    self._show(text[self._shown - received :])
                    self._shown = received


def _faults() -> tuple[type[Exception], ...]:
    from aiohttp import ClientError
    from ray.exceptions import RayError

    return OSError, RuntimeError, ValueError, ClientError, RayError
