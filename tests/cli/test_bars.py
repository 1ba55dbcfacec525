"""What a log file and a terminal show of progress, by a clock that the tests move."""

from io import StringIO
from types import SimpleNamespace

from rich.console import Console

from dist_train.cli.bars import Bars


def shown(terminal=False):
    file, clock = StringIO(), SimpleNamespace(now=0)
    return Bars(Console(file=file, force_terminal=terminal), lambda: clock.now), clock, file


def test_a_log_has_a_line_for_a_long_pass_every_half_minute_and_none_for_a_quick_one():
    bars, clock, file = shown()
    bars.report("sat", 0, 4)
    with bars.watch("aligning") as tell:
        for clock.now in range(1, 81):
            tell(clock.now / 80)
    clock.now = 200
    with bars.watch("accumulating") as tell:
        clock.now += 2
        tell(0.5)
    assert file.getvalue().splitlines() == [
        "sat: aligning 37%, about 0:50 left",
        "sat: aligning 75%, about 0:20 left",
    ]


def test_a_tasks_time_left_is_from_its_steps_after_the_first():
    bars, clock, file = shown()
    for done, clock.now in enumerate((0, 20, 25, 40)):
        bars.report("features", done, 400)
    assert file.getvalue() == "features 3/400 about 1:06:10 left\n"


def test_on_a_terminal_a_pass_has_a_bar_while_it_lasts():
    bars, clock, _ = shown(terminal=True)
    bars.report("sat", 0, 4, "preparing")
    with bars.watch("aligning") as tell:
        clock.now = 80
        tell(0.5)
        bar = bars.live.tasks[-1]
        assert (bar.description, bar.fields["note"]) == ("sat: aligning", "50%, about 1:20 left")
    assert [each.description for each in bars.live.tasks] == ["sat"]
