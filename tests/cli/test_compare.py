import json
import logging
import subprocess
import sys

import pytest

from dist_train.cli import display
from tests.cli.invoking import invoke
from tests.finished_runs import stage, write_run


@pytest.fixture
def run(tmp_path):
    return write_run(tmp_path / "run", ("dev", "test"), ml=stage(4), mmi=stage(3, "mmi", "ml"))


def test_a_wide_terminal_has_one_line_a_row(run, monkeypatch):
    monkeypatch.setattr(display.results, "_width", 160)
    lines = [" ".join(line.split()) for line in invoke("compare", run).stdout.splitlines()]
    assert lines[2] == "ml ml/em 100 12.34 40.00 [40.0, 40.0] baseline"
    assert lines[3] == "mmi mmi/ebw 100 12.34 30.00 [30.0, 30.0] 25.0 [25.0, 25.0] <0.001"
    assert lines[5].startswith("120 words, 12 utterances, 6 speakers. Paired percentile")


@pytest.mark.parametrize("name", ["mce_lattice", "a_very_long_name_" * 4])
def test_80_columns_keep_every_number_whole(tmp_path, monkeypatch, name):
    monkeypatch.setattr(display.results, "_width", 80)
    write_run(tmp_path, ml=stage(1), **{name: stage(10, "mce_lattice", "ml", 123456)})
    printed = invoke("compare", tmp_path).stdout
    assert max(map(len, printed.splitlines())) <= 80
    numbers = {"123456", "12.34", "100.00", "[100.0,", "100.0]", "[-900.0,", "-900.0]", "<0.001"}
    assert numbers <= set(printed.split())


def test_json_follows_the_options_and_repeats(run, tmp_path):
    options = ["--json", "--on", "dev", "--by", "utterance", "--resamples", 199]
    printed = invoke(
        "compare", run, *options, "--baseline", "mmi", "--plot", tmp_path / "a.svg"
    ).stdout
    assert printed == invoke("compare", run, *options, "--baseline", "mmi").stdout
    assert (tmp_path / "a.svg").exists()
    report = json.loads(printed)
    (table,) = report["tables"]
    assert (report["version"], table["set"], table["by"]) == (1, "dev", "utterance")
    contrast = table["rows"][0]["against_baseline"]
    assert (contrast["cut"]["value"], contrast["p_value"]) == pytest.approx((-100 / 3, 0.01))


def test_markdown_escapes_names_and_explains_a_flawless_baseline(tmp_path):
    write_run(tmp_path, **{"a|*b*": stage(0), "<i>": stage(1, "mmi", "a|*b*")})
    lines = invoke("compare", tmp_path, "--markdown").stdout.splitlines()
    assert lines[2].startswith(r"| a\|\*b\* | ml/em |")
    assert lines[3] == r"| \<i\> | mmi/ebw | 100 | 12.34 | 10.00 [10.0, 10.0] | n/a | <0.001 |"
    assert lines[5].endswith(r"against a\|\*b\*, which makes no errors to cut.")


def test_few_speakers_are_warned_of(tmp_path, monkeypatch):
    log = logging.getLogger("dist_train")
    monkeypatch.setattr(log, "handlers", [display.WarningHandler()])
    result = invoke("compare", write_run(tmp_path, ml=stage(speakers=2)), "--json")
    assert "under 5 speakers" in result.stderr
    assert json.loads(result.stdout)["tables"][0]["by"] == "utterance"


@pytest.mark.parametrize("options", [["--json", "--markdown"], ["--resamples", 0], ["--on", "x"]])
def test_bad_options_are_refused(run, options):
    assert invoke("compare", run, *options).exit_code == 2


@pytest.mark.parametrize(
    ("module", "heavy"),
    [
        ("cli.compare", {"numpy", "pydantic", "matplotlib"}),
        ("results.gain_plot", {"torch", "numba", "ray", "mlflow", "matplotlib.pyplot"}),
    ],
)
def test_imports_stay_light(module, heavy):
    script = f"import sys, dist_train.{module}; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert heavy.isdisjoint(modules)
