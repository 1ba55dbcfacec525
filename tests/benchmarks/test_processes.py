import sys

import pytest

from dist_train.benchmarks.bench import Measurement
from dist_train.benchmarks.processes import measured
from dist_train.common.errors import UserError
from tests.cli.invoking import refusal


def test_a_command_gets_one_core_and_is_charged_only_its_own_memory():
    script = "import os; held = b'x' * {}; print(len(os.sched_getaffinity(0)))"
    small, large = (measured(sys.executable, "-c", script.format(size)) for size in (1, 2**28))
    assert small.output == "1\n"
    assert large.peak_gib == pytest.approx(small.peak_gib + 0.25, abs=0.03)


def test_a_command_that_fails_gives_no_figure():
    with pytest.raises(UserError, match="failed: no luck"):
        measured(sys.executable, "-c", "raise SystemExit('no luck')")


def test_a_target_is_a_floor_or_a_ceiling():
    rows = [
        Measurement("", 2, "", 3),
        Measurement("", 2, "", 3, at_most=True),
        Measurement("", None, "", 3),
    ]
    assert [row.holds for row in rows] == [False, True, None]


def test_an_unknown_benchmark_is_refused():
    assert "did you mean 'spotting'?" in refusal("bench", "--only=spoting")[1][0]
