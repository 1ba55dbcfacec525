import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import urllib.request

import numpy as np
import psutil
import pytest
import soundfile

from tests.builders import COMMAND, QUICK_JOB, dist_train, edit, run_arguments
from tests.cli.invoking import output
from tests.processes import free_port


@pytest.fixture(scope="module")
def trained(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("trained")
    result = dist_train(*run_arguments(synthetic, out), "--workers", 0)
    assert result.returncode == 0, result.stderr
    return out, json.loads((out / "results.json").read_text()), result.stdout


def assert_refused(result, message):
    assert result.returncode == 1
    assert message in result.stderr
    assert "Traceback" not in result.stderr


def test_help_imports_nothing_heavy():
    script = "import sys, dist_train.cli.app; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "typer" in modules
    assert {"numpy", "numba", "torch", "ray", "mlflow", "pyarrow", "pydantic"}.isdisjoint(modules)
    assert {"run", "prepare", "decode", "score", "ui"} <= set(dist_train("--help").stdout.split())


def test_run_prints_its_table(trained):
    _, results, printed = trained
    rows = {line.split()[0]: line.split() for line in printed.splitlines() if line.strip()}
    for name, stage in results["stages"].items():
        assert rows[name][-5:-2] == [
            f"{stage[split]['wer']:.2f}" for split in ("train", "dev", "test")
        ]


def test_a_moved_model_decodes_as_the_job_did(trained, synthetic, tmp_path):
    model = shutil.copytree(trained[0] / "mmi/model", tmp_path / "moved")
    result = dist_train("decode", model, *sorted(synthetic.glob("wav/speaker00/*.wav")))
    assert (result.returncode, result.stdout) == (0, (trained[0] / "mmi/test.hyp.trn").read_text())


def test_files_decoded_separately_do_not_affect_each_other(trained, synthetic, tmp_path):
    model, alone = trained[0] / "mmi/model", tmp_path / "alone.wav"
    shutil.copy(synthetic / "wav/speaker00/speaker00-00.wav", alone)
    soundfile.write(tmp_path / "hush.wav", np.zeros(160_000), 16000)
    expected, files = output("decode", model, alone), [alone, tmp_path / "hush.wav"]
    assert output("decode", model, *files, "--separately").startswith(expected)
    assert not output("decode", model, *files).startswith(expected)


def test_decode_goes_on_past_bad_audio_and_then_fails(trained, synthetic, tmp_path):
    (tmp_path / "[bad].wav").write_text("not audio")
    good, model = synthetic / "wav/speaker00/speaker00-00.wav", trained[0] / "ml/model"
    result = dist_train("decode", model, tmp_path / "[bad].wav", good)
    assert_refused(result, "[bad].wav: is not readable audio")
    assert result.stdout.endswith("(speaker00-00)\n")
    assert_refused(dist_train("decode", trained[0], good), "is not a model directory")


def test_score_agrees_with_the_job_and_joins_by_id(trained, tmp_path):
    out, results, _ = trained
    lines = (out / "ml/test.hyp.trn").read_text().lower().splitlines()
    as_kaldi = [f"{line.split()[-1].strip('()')} {' '.join(line.split()[:-1])}" for line in lines]
    (tmp_path / "text").write_text("\n".join(reversed(as_kaldi)))
    result = dist_train("score", out / "ml/test.ref.trn", tmp_path / "text", "--json")
    assert json.loads(result.stdout) == results["stages"]["ml"]["test"]
    (tmp_path / "text").write_text("\n".join(as_kaldi[1:]))
    result = dist_train("score", out / "ml/test.ref.trn", tmp_path / "text")
    assert_refused(result, "test.ref.trn:1: 'speaker00-00' has no line in")


def test_a_job_uses_the_store_that_prepare_wrote(synthetic, tmp_path):
    store = tmp_path / "store"
    output("prepare", synthetic, "--out", store, "--job", QUICK_JOB, "--workers", 0)
    parts = {path: path.stat().st_ino for path in store.glob("*.arrow")}
    arguments = run_arguments(
        synthetic, tmp_path / "out", f"store={store}", "stages.ml.iterations=1"
    )
    output(*arguments, "--workers", 0)
    assert parts
    assert parts == {path: path.stat().st_ino for path in store.glob("*.arrow")}


def test_bad_input_is_refused_before_any_training(corpus_copy, tmp_path):
    out = tmp_path / "out"
    wrong_key = run_arguments(corpus_copy, out, "stages.mmi.iteratons=2")
    assert_refused(dist_train(*wrong_key), "unknown key; did you mean 'iterations'?")
    assert_refused(dist_train("run", tmp_path / "absent.toml"), "absent.toml: no such file")

    edit(corpus_copy / "etc/synthetic_train.transcription", "(", "[bold]XYZZY (")
    (corpus_copy / "wav/speaker02/speaker02-00.wav").unlink()
    result = dist_train(*run_arguments(corpus_copy, out))
    assert_refused(result, "synthetic_train.transcription:1: '[bold]' is not in the lexicon")
    assert_refused(result, "synthetic_train.fileids:7: no such audio file")
    assert not out.exists()


def test_ui_serves_the_runs_on_loopback(trained):
    port = free_port()
    url = (
        f"http://127.0.0.1:{port}/api/2.0/mlflow/experiments/get-by-name?experiment_name=dist-train"
    )
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen([COMMAND, "ui", "--port", str(port)], start_new_session=True) as server:
        try:
            for _ in range(120):
                with contextlib.suppress(OSError), direct.open(url) as response:
                    assert json.load(response)["experiment"]["name"] == "dist-train"
                    break
                assert server.poll() is None
                time.sleep(1)
            else:
                pytest.fail("the UI did not answer")
            family = psutil.Process(server.pid).children(recursive=True)
            hosts = {each.laddr.ip for process in family for each in process.net_connections()}
            assert hosts == {"127.0.0.1"}
        finally:
            os.killpg(server.pid, signal.SIGTERM)


def test_ui_says_when_there_is_no_database(tmp_path, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    assert_refused(dist_train("ui", cwd=tmp_path), "mlflow.db: no such file")
