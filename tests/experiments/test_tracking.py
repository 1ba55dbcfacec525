"""MLflow when it misbehaves, and when several jobs use it at once."""

import logging
import sqlite3
import threading
from contextlib import closing, suppress

import pytest
from mlflow import MlflowClient
from mlflow.entities import ViewType

from dist_train.experiments import databases, tracking
from dist_train.experiments.tracking import Tracker, tracking_uri
from tests.experiments.jobs import dead_port, logged, start_together

CURVE = [{"objective": 1.0}, {"objective": 2.0}]


@pytest.fixture
def name(request):
    return request.node.name


@pytest.fixture
def file(tmp_path):
    (tmp_path / "a.txt").write_text("a")
    return tmp_path / "a.txt"


def drain(run):
    """Wait until the calls so far have been made."""
    done = threading.Event()
    run._later(lambda client: done.set())
    assert done.wait(120)


def test_jobs_and_drivers_that_start_together_on_new_databases(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/new/mlflow.db")
    assert "MLflow failed" not in start_together(tmp_path, 4)
    assert [run["status"] for run in logged("together").values()] == ["FINISHED"] * 4
    with closing(sqlite3.connect(tmp_path / "study.db")) as study:
        values = study.execute("select param_value from trial_params").fetchall()
    assert len(values) == len(set(values)) == 10


def test_a_database_whose_making_is_interrupted_is_not_left_half_made(tmp_path):
    def half(uri):
        with closing(sqlite3.connect(databases.sqlite_file(uri))) as database:
            database.execute("create table runs (id)")
        raise KeyboardInterrupt

    path = tmp_path / "50% a?b.db"
    with pytest.raises(KeyboardInterrupt), databases.opening(databases.sqlite_uri(path), half):
        pass
    assert [each.name for each in tmp_path.iterdir()] == [f"{path.name}.lock"]


def test_a_deleted_experiment_stays_deleted_and_jobs_go_on_under_its_name(name):
    client = MlflowClient(tracking_uri())
    with Tracker(name) as tracker, tracker.run("a", "before", {}, {}):
        pass
    client.delete_experiment(client.get_experiment_by_name(name).experiment_id)
    with (
        Tracker(name) as tracker,
        tracker.run("b", "job", {}, {}) as job,
        tracker.run("b-ml", "ml", {"x": 1}, {}, job) as stage,
    ):
        stage.log_curves(CURVE[:1])
        drain(stage)
        client.delete_experiment(client.get_experiment_by_name(name).experiment_id)
        stage.log_curves(CURVE)
    found = logged(name)
    assert {key: run["status"] for key, run in found.items()} == dict.fromkeys(
        ("job", "job/ml"), "FINISHED"
    )
    assert found["job/ml"]["curves"]["objective"] == [(0, 1), (1, 2)]
    assert (
        len(client.search_experiments(ViewType.DELETED_ONLY, filter_string=f"name LIKE '{name}%'"))
        == 2
    )


def test_what_happens_during_an_outage_arrives_when_it_ends(name, file, monkeypatch, caplog):
    asked = threading.Event()

    def down(*_, **__):
        raise ConnectionError("down")

    def still_down(*_):
        asked.set()
        down()

    with Tracker(name) as tracker, tracker.run("a", "job", {}, {}) as run:
        drain(run)
        with monkeypatch.context() as outage:
            outage.setattr(MlflowClient, "log_batch", down)
            outage.setattr(MlflowClient, "get_experiment_by_name", still_down)
            run.log_curves(CURVE)
            run.log_files([file])
            assert asked.wait(120)
    job = logged(name)["job"]
    assert (job["status"], job["files"], job["metrics"]) == ("FINISHED", ["a.txt"], CURVE[1])
    assert (caplog.text.count("MLflow failed"), tracker.failure) == (1, None)


def test_a_refused_upload_costs_only_itself_and_is_made_up_for(name, file, monkeypatch):
    def attempt():
        with Tracker(name) as tracker, tracker.run("a", "job", {}, {}) as run:
            run.log_files([file])
            run.log_curves(CURVE)
        return logged(name)["job"]

    with monkeypatch.context() as patch:
        patch.setattr(MlflowClient, "log_artifact", lambda *_: 1 / 0)
        first = attempt()
    assert (first["status"], first["metrics"], first["files"]) == ("FINISHED", CURVE[1], [])
    assert first["tags"].pop("dist_train.incomplete")
    assert attempt() == first | {"files": ["a.txt"]}


@pytest.mark.parametrize("ending", ["finishes", "server is silent", "ctrl-c"])
def test_a_slow_upload_is_awaited_while_the_server_lives(name, file, monkeypatch, ending):
    started, over, upload = threading.Event(), threading.Event(), MlflowClient.log_artifact
    answers, start_aside = [], Tracker._aside

    def slow(*arguments):
        started.set()
        over.wait()
        monkeypatch.setattr(tracking, "PATIENCE", 60)
        upload(*arguments)

    def answer(*_):
        if ending == "server is silent":
            raise ConnectionError
        answers.append(None)
        if len(answers) == 8:  # half a patience apart, so beyond any fixed limit
            over.set()

    def aside(tracker, call):
        (thread := start_aside(tracker, call)).join()
        return thread

    monkeypatch.setattr(MlflowClient, "log_artifact", slow)
    monkeypatch.setattr(MlflowClient, "get_experiment", answer)
    monkeypatch.setattr(Tracker, "_aside", aside)
    with suppress(KeyboardInterrupt), Tracker(name) as tracker:
        with tracker.run("a", "job", {}, {}) as run:
            run.log_files([file])
        assert started.wait(120)
        monkeypatch.setattr(tracking, "PATIENCE", 0.4)
        if ending == "ctrl-c":
            raise KeyboardInterrupt
    job = logged(name)["job"]
    assert job["status"] == "FINISHED"
    assert bool(job["files"]) == ("dist_train.incomplete" not in job["tags"]) == over.is_set()
    assert over.is_set() == (ending == "finishes")


@pytest.mark.parametrize(
    "uri",
    [
        "http://me:Hun/7e@r#x@127.0.0.1:{}",
        "http://127.0.0.1:{}/mlflow?token=Hun7er",
        "postgresql+psycopg://me:Hun@7er@127.0.0.1:{}/db",
        "postgresql+psycopg://127.0.0.1:{}/db?password=Hun7er",
        "unknown://me:Hun7er@127.0.0.1:{}",
    ],
)
def test_a_dead_server_costs_one_warning_without_its_secret(uri, monkeypatch, caplog, capfd):
    caplog.set_level(logging.DEBUG, "urllib3")
    with dead_port() as port:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri.format(port))
        with Tracker("dead") as tracker, tracker.run("a", "job", {}, {}):
            logging.getLogger("library").error("%s", tracker.uri, exc_info=OSError(tracker.uri))
    assert caplog.text.count("MLflow failed") == 1
    assert str(port) in tracker.failure
    shown = "".join([caplog.text, tracker.failure, *capfd.readouterr()])
    assert "Hun" not in shown
