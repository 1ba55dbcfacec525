"""No command repeats or stores a secret that it is given."""

import pytest

from tests.builders import QUICK_JOB
from tests.cli.invoking import invoke, refusal
from tests.experiments.jobs import dead_port
from tests.processes import free_port

# Only the guard sees them; pyarrow has no such scheme, and so would reach no host.
URIS = ["box://me:Hun/7er@bucket/x", "box://bucket/x?sv=1&sig=Hun7er"]
SWEEP = QUICK_JOB.with_name("sweeps") / "e_and_tau.toml"


@pytest.mark.parametrize("uri", URIS)
@pytest.mark.parametrize(
    "arguments",
    [
        "run JOB --set store=URI",
        "run JOB --set corpus.lexicon=URI",
        "run JOB --set URI",
        "run JOB --set stroe=URI",
        "run JOB --out URI",
        "run mine.toml",
        "run URI",
        "run JOB URI",
        "sweep SWEEP --set fixed.store=URI",
        "sweep SWEEP --set search.store=['a','URI']",
        "prepare CORPUS --out URI",
        "cache list --store URI",
        "log URI",
    ],
)
def test_it_is_refused_without_being_repeated(arguments, uri, synthetic, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text(f"store = '{uri}'\n{QUICK_JOB.read_text()}")
    own = {"JOB": [QUICK_JOB, f"--set=corpus.path={synthetic}"], "SWEEP": [SWEEP]}
    own["CORPUS"] = [synthetic]
    words = [own.get(each, [each.replace("URI", uri)]) for each in arguments.split()]
    result = invoke(*(each for group in words for each in group))
    shown = f"{result.output} {result.exception!r}"
    assert result.exit_code
    assert "***" in shown or "would be stored with its password" in shown
    assert "Hun" not in shown
    assert [each.name for each in tmp_path.iterdir()] == ["mine.toml"]


def test_ui_names_a_dead_database_without_its_password(monkeypatch):
    with dead_port() as port:
        uri = f"postgresql+psycopg://me:Hun@7er@127.0.0.1:{port}/db"
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        _, (problem,) = refusal("ui", "--port", free_port())
        assert "already in use" in refusal("ui", "--port", port)[1][0]
    assert f"port {port} failed" in problem
    assert "7er" not in problem
