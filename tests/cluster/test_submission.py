"""Following a job through a client whose streams stall and break."""

import asyncio

import pytest
from ray.job_submission import JobStatus

from dist_train.cluster import submission

OUTPUT = "one\ntwo\nthree\n"


class Client:
    """Each stream gives its pieces, of which None stalls. With the last one, the job has ended."""

    def __init__(self, *streams):
        self.streams = list(streams)

    async def tail_job_logs(self, job):
        for piece in self.streams.pop(0):
            if isinstance(piece, Exception):
                raise piece
            yield piece or await asyncio.Event().wait()

    def get_job_status(self, job):
        return JobStatus.RUNNING if self.streams else JobStatus.SUCCEEDED

    def get_job_logs(self, job):
        return OUTPUT


def follow(monkeypatch, *streams):
    monkeypatch.setattr(submission, "QUIET_SECONDS", 0.1)
    monkeypatch.setattr(submission, "PAUSE_SECONDS", 0)
    follower = submission._Follower(Client(*streams), "job", (shown := []).append)
    return asyncio.run(follower.to_the_end()), "".join(shown)


@pytest.mark.parametrize("last", [["one\nt", "wo\nthree\n"], ["one\n", None]])
def test_the_output_is_shown_whole_and_once(monkeypatch, last):
    streams = ["on", None], [OSError()], ["o", "ne\ntw", RuntimeError()], ["one\n"], last
    assert follow(monkeypatch, *streams) == ("SUCCEEDED", OUTPUT)


def test_a_head_that_stays_away_is_given_up(monkeypatch):
    with pytest.raises(ConnectionError, match="refused; the job job may go on"):
        follow(monkeypatch, *[[OSError("refused")]] * submission.MOST_FAILURES)
